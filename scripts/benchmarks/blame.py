"""How often `dice blame` names a planted weak agent, and how often it names nobody where all are alike.

Each agent is a tiny model that says one word: one that counts as right, or a slip.
"""

import argparse
import asyncio
import logging
import math
import tempfile
import zlib
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

from dice.evaluation import blame

Row = Mapping[str, Any]

CHAT_TEMPLATE = "{% for message in messages %}{{ message.content }} {% endfor %}go"
WORDS = ["<eos>", "<unk>", "go", *(f"{kind}{i}" for kind in ("right", "slip") for i in range(8))]


def save_agent(folder: Path, error_rate: float, wordings: int = 8) -> str:
    """A model that slips at this rate, whatever it is asked. It has so many `wordings` of either reply."""
    core = Tokenizer(models.WordLevel({word: index for index, word in enumerate(WORDS)}, "<unk>"))
    core.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    marks = {"eos_token": "<eos>", "pad_token": "<eos>", "unk_token": "<unk>"}
    PreTrainedTokenizerFast(tokenizer_object=core, chat_template=CHAT_TEMPLATE, **marks).save_pretrained(folder)
    sizes: dict[str, Any] = {
        "hidden_size": 8,
        "intermediate_size": 8,
        "num_hidden_layers": 1,
        "num_attention_heads": 1,
    }
    model = LlamaForCausalLM(LlamaConfig(vocab_size=len(WORDS), eos_token_id=0, bos_token_id=0, **sizes))
    logits = [-50.0] * 3
    for chance in (1 - error_rate, error_rate):
        logits += [math.log(chance)] * wordings + [-50.0] * (8 - wordings)
    with torch.no_grad():
        for name, weight in model.named_parameters():
            weight.fill_(float("norm" in name or "embed" in name))
        model.lm_head.weight[:, 0] = torch.tensor(logits)
    model.save_pretrained(folder)
    return str(folder)


async def say(row: Row, client: Any, agent: str, text: str) -> str:
    """With a seed of its own for each prompt, two prompts share no luck, as on a service that ignores seeds."""
    seed = zlib.crc32(text.encode()) if row["is_independent"] else None
    messages = [{"role": "user", "content": text}]
    reply = await client.chat.completions.create(model=agent, messages=messages, max_tokens=1, seed=seed)
    return str(reply.choices[0].message.content).strip()


async def chain(row: Row, client: Any) -> float:
    """Each of three stages reads the replies before it, and any slip loses the reward."""
    text = row["prompt"]
    for agent in ("first", "second", "third"):
        text += " " + await say(row, client, agent, text)
    return float("slip" not in text)


async def workers(row: Row, client: Any) -> float:
    """Four work side by side, and the reward is the share that is right."""
    said = await asyncio.gather(*(say(row, client, agent, row["prompt"]) for agent in PROGRAMS["workers"][1]))
    return fmean("right" in word for word in said)


async def loop(row: Row, client: Any, drafts: int = 3) -> float:
    """A checker sends drafts back until it approves one or the last is written. Its slip is a wrong verdict."""
    text = row["prompt"]
    for _ in range(drafts - 1):
        draft = await say(row, client, "writer", text)
        verdict = await say(row, client, "checker", f"{text} {draft}")
        if ("right" in draft) == ("right" in verdict):
            return float("right" in draft)
        text += f" {draft} {verdict}"
    return float("right" in await say(row, client, "writer", text))


PROGRAMS: dict[str, tuple[Any, list[str]]] = {
    "chain": (chain, ["first", "second", "third"]),
    "workers": (workers, ["north", "east", "south", "west"]),
    "loop": (loop, ["writer", "checker"]),
}


def named(program: str, models: Mapping[str, str], seed: int, options: argparse.Namespace) -> str | None:
    agents = [{"name": name, "model": model} for name, model in models.items()]
    rows = [{"prompt": f"task {i}", "is_independent": options.independent} for i in range(64)]
    keys: dict[str, Any] = {"model": agents[0]["model"], "agents": agents, "data": rows, "seed": seed}
    keys |= {"budget": options.budget} if options.budget else {}
    with tempfile.TemporaryDirectory() as folder:
        result = blame(program=PROGRAMS[program][0], output_dir=folder, **keys)
    return result["worst"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("programs", nargs="*", default=list(PROGRAMS), help=f"any of {', '.join(PROGRAMS)}")
    parser.add_argument("--runs", type=int, default=40, help="with a weak agent, and as many without")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--sound", type=float, default=0.1, help="the error rate of a sound agent")
    parser.add_argument("--weak", type=float, default=0.4, help="the error rate of a weak one")
    parser.add_argument(
        "--wordings", type=int, default=8, choices=range(1, 9), help="of a right reply and of a slip"
    )
    parser.add_argument("--independent", action="store_true", help="let no two prompts share their luck")
    parser.add_argument("--budget", type=int, help="by default, that of dice blame")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        sound, weak = (
            save_agent(Path(folder, kind), getattr(options, kind), options.wordings) for kind in ("sound", "weak")
        )
        for program in options.programs:
            names, tally = PROGRAMS[program][1], Counter[tuple[str, str | None]]()
            for seed in range(options.first_seed, options.first_seed + options.runs):
                planted = names[seed % len(names)]
                with_one = {name: weak if name == planted else sound for name in names}
                tally[f"{planted} weak", named(program, with_one, seed, options)] += 1
                alike = dict.fromkeys(names, weak if seed % 2 else sound)
                tally[f"all {'weak' if seed % 2 else 'sound'}", named(program, alike, seed, options)] += 1
            for (case, name), count in sorted(tally.items(), key=str):
                print(f"{program}, {case}: named {name or 'nobody'} in {count} runs", flush=True)


if __name__ == "__main__":
    main()
