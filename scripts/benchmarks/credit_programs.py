"""Programs in which one reward judges several agents. learning.py trains them."""

import asyncio
import json
import random
from collections.abc import Mapping
from pathlib import Path
from statistics import fmean
from typing import Any

Row = Mapping[str, Any]

# The agents of the first four are LoRA adapters on a tiny random Llama, and each reply is one word.
WORDS = ["<eos>", "<unk>", "go", *(f"w{i}" for i in range(24))]
CHAT_TEMPLATE = "{% for m in messages %}{{ m.content }} {% endfor %}go"
ROWS = [{"prompt": f"w{i}"} for i in range(4)] * 4

FIELDS = {
    "singular_to_plural": "What is the plural of {}?",
    "first_word_letter": 'What is the first letter of the word "{}"?',
    "larger_animal": "Which animal is larger: {}?",
    "sentiment": "What is the sentiment of this review? {}",
}


async def say(client: Any, agent: str, text: str, max_tokens: int) -> str:
    messages = [{"role": "user", "content": text}]
    reply = await client.chat.completions.create(model=agent, messages=messages, max_tokens=max_tokens)
    return str(reply.choices[0].message.content).strip()


async def kind_said(client: Any, agent: int, text: str) -> int:
    """The words are of four kinds, so that many replies mean the same, as a real model's do."""
    word = await say(client, f"a{agent}", text, 1)
    return int(word[1:]) % 4 if word.startswith("w") else 0


async def workers(row: Row, client: Any, count: int) -> list[bool]:
    """Whether each is right."""
    kinds = await asyncio.gather(*(kind_said(client, agent, row["prompt"]) for agent in range(count)))
    return [kind == (int(row["prompt"][1:]) + agent) % 4 for agent, kind in enumerate(kinds)]


async def panel(row: Row, client: Any) -> float:
    return fmean(await workers(row, client, 8))


async def unanimous(row: Row, client: Any) -> float:
    return float(all(await workers(row, client, 3)))


async def pipeline(row: Row, client: Any) -> float:
    """Each of three stages is asked about the last one's reply, and any slip loses the reward."""
    asked, slips = int(row["prompt"][1:]), 0
    for agent in range(3):
        said = await kind_said(client, agent, f"w{asked}")
        asked, slips = said, slips + (said != (asked + agent + 1) % 4)
    return float(not slips)


async def merged(row: Row, client: Any) -> float:
    """A seventh agent reads what six workers said, so a swapped reply leads to a call that nobody has made."""
    said = await asyncio.gather(*(say(client, f"a{agent}", row["prompt"], 1) for agent in range(6)))
    wanted = [{f"w{i}" for i in range((int(row["prompt"][1:]) + agent) % 4, 24, 4)} for agent in range(6)]
    right = [word in own for word, own in zip(said, wanted, strict=True)]
    return fmean([*right, await kind_said(client, 6, " ".join(said)) == 1])


async def record(row: Row, client: Any) -> float:
    """Four agents each fill one field, and all get the share that is right."""
    said = await asyncio.gather(*(say(client, name, ask.format(row[name]), 4) for name, ask in FIELDS.items()))
    return fmean(text.lower() == row[f"{name}_right"].lower() for name, text in zip(FIELDS, said, strict=True))


def record_rows(data: Path, split: str, count: int) -> list[dict[str, str]]:
    """From Instruction Induction (Honovich et al.): each row has one example of each of four tasks."""
    chance, rows = random.Random(0), [{"prompt": "record"} for _ in range(count)]
    for name in FIELDS:
        task = json.loads((data / "instruction_induction" / split / f"{name}.json").read_text(encoding="utf-8"))
        for row, example in zip(rows, chance.sample(list(task["examples"].values()), count), strict=True):
            row |= {name: example["input"], f"{name}_right": example["output"]}
    return rows


# Each with its number of agents and of steps.
TINY = {
    "panel": (panel, 8, 16),
    "unanimous": (unanimous, 3, 40),
    "pipeline": (pipeline, 3, 40),
    "merged": (merged, 7, 16),
}
