"""One HTML file that needs no network and runs no script. Whatever is put on it stays text."""

import html
import math
from base64 import b64encode
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from dice.reports.plots import canvas, to_svg
from dice.terminal import printable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
MAX_TEXT = 20_000  # characters shown of any one text

Turns = Iterable[tuple[str, str | None]]


def number(value: Any) -> str:
    """A figure as a reader wants it: about three digits, and a dash where there is none."""
    if value is None or (isinstance(value, Real) and math.isnan(value)):
        return "–"
    if isinstance(value, Integral) or 1e3 <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:.3f}" if value == 0 or 0.01 <= abs(value) < 10 else f"{value:.3g}"


class Page:
    def __init__(self, title: str, subject: str = ""):
        self._title, self._heading = title, ""
        self._parts = [_tag("h1", title) + _tag("p", subject, "subject") * bool(subject)]

    def part(self, title: str, subject: str = "") -> None:
        """Begins another run, on a page of several."""
        self._heading = ""
        self._add(_tag("h1", title, "part") + _tag("p", subject, "subject") * bool(subject))

    def answer(self, *sentences: str) -> None:
        """What the reader came for, in a box, a line each."""
        self._add(f'<div class="answer">{"".join(_tag("p", line) for line in sentences)}</div>')

    def heading(self, text: str) -> None:
        """It is left out if nothing comes under it."""
        self._heading = _tag("h2", text)

    def paragraph(self, text: str) -> None:
        self._add(_tag("p", text))

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]], highlight: int | None = None) -> None:
        """Numbers and None are formatted by `number`. `highlight` is the index of a row to set in bold."""
        rows = list(rows)
        sides = ["right" if any(_is_number(row[i]) for row in rows) else "left" for i in range(len(header))]

        def cells(tag: str, row: Sequence[Any]) -> str:
            return "".join(_tag(tag, _cell(value), side) for value, side in zip(row, sides, strict=True))

        body = "".join(
            f'<tr class="{"best" if i == highlight else ""}">{cells("td", row)}</tr>' for i, row in enumerate(rows)
        )
        self._add(f'<div class="wide"><table><tr>{cells("th", header)}</tr>{body}</table></div>')

    def figures_table(
        self, header: Sequence[str], rows: Sequence[Sequence[Any]], highlight: int | None = None
    ) -> None:
        """A table without those of its columns in which no row has a figure."""
        kept = [i for i in range(len(header)) if any(_cell(row[i]) != number(None) for row in rows)]
        if kept:
            self.table([header[i] for i in kept], [[row[i] for i in kept] for row in rows], highlight)

    @contextmanager
    def figure(self, caption: str, columns: int = 1, rows: int = 1, height: float = 3.0) -> Iterator[Any]:
        """Yields one matplotlib Axes, or an array of them. `height` is that of a row, in inches."""
        with canvas(rows * height) as figure:
            yield figure.subplots(rows, columns)
            picture = b64encode(to_svg(figure).encode()).decode()
        self._add(
            f'<figure><img alt="{_escape(caption)}" src="data:image/svg+xml;base64,{picture}">'
            f"{_tag('figcaption', caption)}</figure>"
        )

    def transcript(self, title: str, turns: Turns, is_open: bool = False) -> None:
        """Pairs of who spoke and what was said, folded under `title`. A pair with no text begins a group."""
        self.side_by_side(title, turns, {}, is_open)

    def side_by_side(self, title: str, opening: Turns, columns: Mapping[str, Turns], is_open: bool = False) -> None:
        """A transcript that goes on in several ways, each under its heading."""
        sides = "".join(
            f"<section>{_tag('h3', name)}{_listing(turns)}</section>" for name, turns in columns.items()
        )
        body = _listing(opening) + f'<div class="sides">{sides}</div>' * bool(sides)
        self._add(f"<details{' open' * is_open}>{_tag('summary', title)}{body}</details>")

    def html(self) -> str:
        style = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
        head = (
            f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"{_tag('title', self._title)}<style>{style}</style>"
        )
        return "\n".join(
            [f'<!doctype html><html lang="en"><head>{head}</head><body>', *self._parts, "</body></html>\n"]
        )

    def _add(self, markup: str) -> None:
        self._parts.append(self._heading + markup)
        self._heading = ""


def _listing(turns: Turns) -> str:
    said = "".join(
        _tag("dt", speaker, "group")
        if text is None
        else _tag("dt", speaker) + _tag("dd", text, "reply" * (speaker == "reply"))
        for speaker, text in turns
    )
    return f"<dl>{said}</dl>" * bool(said)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return number(value) if value is None or _is_number(value) else str(value)


def _tag(name: str, text: str, kind: str = "") -> str:
    opening = f'{name} class="{kind}"' if kind else name
    return f"<{opening}>{_escape(text)}</{name}>"


def _escape(text: str) -> str:
    text = str(text).replace("\r\n", "\n")
    if len(text) > MAX_TEXT:
        text = f"{text[:MAX_TEXT]} … ({len(text) - MAX_TEXT:,} more characters)"
    return html.escape(printable(text))
