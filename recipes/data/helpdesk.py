"""A shop's help desk, with a search tool and a checker. It knows nothing of DICE."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

ARTICLES = Path(__file__).with_name("helpdesk_articles.txt").read_text(encoding="utf-8").splitlines()
QUERY = {"type": "object", "properties": {"query": {"type": "string"}}, "required": ["query"]}
TOOLS = [{"type": "function", "function": {"name": "search", "description": "Find articles.", "parameters": QUERY}}]
SEARCHER = [{"role": "system", "content": "You search the shop's catalogue."}]
CHECKER = [{"role": "system", "content": "You check answers."}]
WRITER = [
    {"role": "system", "content": "You answer with a number."},
    {"role": "user", "content": "The height of the Ash stool is 45 cm.\nWhat is the height of the Ash stool?"},
    {"role": "assistant", "content": "45"},
]


def search(query: str, count: int) -> str:
    """The articles that share the most words with the query."""
    words = set(re.findall("[a-z]+", query.lower())) - {"the", "of", "on", "is"}
    shared = {article: len(words & set(re.findall("[a-z]+", article.lower()))) for article in ARTICLES}
    best = sorted(filter(shared.get, ARTICLES), key=lambda article: -shared[article])
    return "\n".join(best[:count]) or "Nothing was found."


async def answer(row: Mapping[str, Any], client: Any, articles: int = 2) -> str:
    """If the checker rejects the first draft, the team searches once more."""
    question = row["prompt"]

    async def ask(opening: list[dict[str, str]], text: str, **options: Any) -> Any:
        messages = [*opening, {"role": "user", "content": text}]
        reply = await client.chat.completions.create(model="gpt-4o-mini", messages=messages, **options)
        return reply.choices[0].message

    async def look_up() -> tuple[str, str]:
        said = await ask(SEARCHER, question, tools=TOOLS, tool_choice="required", max_tokens=36)
        query = json.loads(said.tool_calls[0].function.arguments)["query"] if said.tool_calls else ""
        found = search(f"{question} {query}", articles)
        context = f"{found}\n{question}"
        return context, (await ask(WRITER, context, max_tokens=4)).content

    context, draft = await look_up()
    verdict = await ask(CHECKER, f"{context}\nAnswer: {draft}\nIs that right, yes or no?", max_tokens=1)
    if verdict.content.strip().lower() == "no":
        _, draft = await look_up()
    return str(draft)
