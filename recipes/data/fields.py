"""The program and the reward of the `fields` recipe. Neither knows anything of DICE."""

import asyncio
from collections.abc import Mapping, Sequence
from typing import Any

QUESTIONS = {
    "plural": "What is the plural of {word}?",
    "letter": 'What is the first letter of the word "{word}"?',
    "larger": "Which animal is larger: {animals}?",
    "mood": "What is the sentiment of this review? {review}",
}


async def fill(row: Mapping[str, Any], client: Any) -> str:
    """Each agent fills one field of the form."""

    async def ask(agent: str) -> str:
        messages = [{"role": "user", "content": QUESTIONS[agent].format(**row)}]
        reply = await client.chat.completions.create(model=agent, messages=messages)
        return str(reply.choices[0].message.content).replace("|", " ").strip().lower()

    return " | ".join(await asyncio.gather(*map(ask, QUESTIONS)))


def share_right(completions: Sequence[str], answer: Sequence[str]) -> list[float]:
    """One number for the whole form, which does not say who was wrong."""
    forms = zip(completions, answer, strict=True)
    return [sum(map(str.__eq__, said.split(" | "), right.split(" | "))) / len(QUESTIONS) for said, right in forms]
