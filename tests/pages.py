"""The code and the quoted names in a page of the docs."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)


def quoted(*pages):
    return {
        name for page in pages for name in re.findall(r"`([^`\n]+)`", (DOCS / page).read_text(encoding="utf-8"))
    }


def explained(*things):
    """The names that these docstrings quote, or give an entry of their own."""
    text = "\n".join(thing.__doc__ for thing in things)
    return {*re.findall(r"`([^`\n]+)`", text), *re.findall(r"^ +(\w+): ", text, re.MULTILINE)}


def anchors(path):
    """What may follow the # in a link to this page. The empty text is its top."""
    titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
    return {"", *(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles)}
