"""Trains teams on the games of small_games.py, and prints their scores with 95% intervals over the seeds.

    python scripts/benchmarks/games.py --games kuhn seek --variants dice-ft grpo grpo-tuned 'dice-ft mixer=true'

A variant is a method, then any of its settings. `unit` multiplies the rewards, and `base` seeds the base model.
Every variant has the same rollouts and learning rate. docs/results/learning.md#games has the results.

DICE-FT's defaults and GRPO's tuned settings were chosen on other seeds, with a quicker copy of these games. GRPO's
search tried 5 to 10 settings per game. DICE-FT's was larger, and gave one set for all games.

In hidden stakes, the better convention is a best reply only if the partner follows it over 36% of the time. With
`base=1` it starts at 32%, so expect the lesser convention there, which returns 0.085.
"""

import gc
import json
import logging
import tempfile
from argparse import ArgumentParser
from collections.abc import Sequence
from functools import partial
from itertools import permutations
from pathlib import Path
from statistics import fmean, stdev
from typing import Any
from unittest.mock import patch

import torch
import yaml
from peft import LoraConfig, PeftModel
from scipy.stats import t
from small_games import GAMES, VOCABULARY, Policy, SmallGame
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

from dice.trainers import DiceFTTrainer, GRPOTrainer

# GRPO's best `beta`, momentum and schedule for each game, chosen on other seeds.
TUNED: dict[str, dict[str, Any]] = {
    "seek": {"beta": 0.25, "adam_beta1": 0, "lr_scheduler_type": "linear"},
    "kuhn": {"beta": 0.4, "adam_beta1": 0, "lr_scheduler_type": "linear"},
    "signal": {"beta": 0.4, "adam_beta1": 0, "lr_scheduler_type": "linear"},
    "stakes": {"beta": 0, "adam_beta1": 0, "lr_scheduler_type": "constant"},
    "crowd": {"beta": 0, "adam_beta1": 0, "lr_scheduler_type": "constant"},
}
SIZES = {"prompts_per_step": 8, "num_generations": 8, "learning_rate": 3e-3}
BARE = {"coordinator": False, "max_history_length": 0, "max_stream_length": 0, "discount": 1}
QUIET = {"eval_episodes": 0, "save_steps": 10**6, "disable_tqdm": True}


def base_model(seed: int, words: Sequence[str] = VOCABULARY) -> Any:
    torch.manual_seed(seed)
    sizes = {"hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 2, "num_attention_heads": 4}
    tokens = {"vocab_size": len(words), "eos_token_id": 0, "pad_token_id": 0, "bos_token_id": None}
    settings: dict[str, Any] = {**sizes, **tokens, "initializer_range": 0.15}
    return LlamaForCausalLM(LlamaConfig(**settings)).eval()


def tokenizer_of(words: Sequence[str], chat_template: str | None = None) -> PreTrainedTokenizerFast:
    core = Tokenizer(models.WordLevel({word: i for i, word in enumerate(words)}, unk_token="<unk>"))
    core.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    special = {"eos_token": "<eos>", "pad_token": "<eos>"}
    return PreTrainedTokenizerFast(tokenizer_object=core, chat_template=chat_template, **special)


def small_lora() -> LoraConfig:
    return LoraConfig(r=8, lora_alpha=16, target_modules="all-linear")


def read_variant(variant: str) -> tuple[str, dict[str, Any]]:
    method, *pairs = variant.split()
    return method, {key: yaml.safe_load(value) for key, value in (pair.split("=") for pair in pairs)}


def quieten() -> None:
    """For a process that makes many tiny runs."""
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    gc.freeze()  # so that the collector does not walk all of torch between tiny steps
    gc.set_threshold(50_000)


def train(game: type[SmallGame], method: str, seed: int, settings: dict[str, Any]) -> tuple[Policy, dict[str, Any]]:
    """The saved team's policy, read through plain PEFT, and the run's result."""
    settings = dict(settings)
    unit, base = settings.pop("unit", 1), settings.pop("base", 0)
    kind: Any = DiceFTTrainer if method == "dice-ft" else GRPOTrainer
    with tempfile.TemporaryDirectory() as folder, patch("dice.trainers.base.write_report"):  # plots take longest
        run = {"output_dir": folder, "seed": seed, "num_agents": game.players, "max_steps": game.steps}
        trainer = kind(
            base_model(base),
            args=kind.config_class(**{**SIZES, **BARE, **QUIET, **run, **settings}),
            environment=partial(game, unit),
            peft_config=small_lora(),
            processing_class=tokenizer_of(VOCABULARY),
        )
        result = trainer.train().metrics
        agents = [
            PeftModel.from_pretrained(base_model(base), Path(folder, "agents", a)) for a in trainer.args.learners
        ]

    @torch.no_grad()
    def policy(agent: int, text: str, options: Sequence[str]) -> list[float]:
        logits = agents[agent](torch.tensor([list(map(VOCABULARY.index, text.split()))])).logits[0, -1]
        return logits[list(map(VOCABULARY.index, options))].double().softmax(0).tolist()

    return policy, result


def interval(values: Sequence[float]) -> list[float]:
    """The mean, and the half-width of its 95% interval."""
    count = len(values)
    return [
        round(fmean(values), 3),
        round(t.ppf(0.975, count - 1) * stdev(values) / count**0.5, 3) if count > 1 else 0,
    ]


def with_partners(game: type[SmallGame], policies: Sequence[Policy]) -> list[float]:
    """The score of pairs from different seeds. Pairs share seeds, so the interval is a jackknife's."""
    count = len(policies)
    scores = {
        (i, j): game.score(lambda agent, *asked, pair=(i, j): policies[pair[agent]](agent, *asked))
        for i, j in permutations(range(count), 2)
    }
    without = [fmean(score for pair, score in scores.items() if seed not in pair) for seed in range(count)]
    return interval([count * fmean(scores.values()) - (count - 1) * each for each in without])


def study(name: str, variant: str, seeds: range) -> dict[str, Any]:
    game, (method, settings) = GAMES[name], read_variant(variant)
    settings = {**TUNED[name], **settings} if method == "grpo-tuned" else settings
    policies, results = zip(*(train(game, method, seed, settings) for seed in seeds), strict=True)
    scores = [round(game.score(policy), 3) for policy in policies]
    found = {"game": name, "variant": variant, "score": interval(scores)}
    if name == "signal" and len(seeds) > 2:
        found["other_seeds"] = with_partners(game, policies)
    counts = {
        "halted": sum("stopped_early" in result for result in results),
        "rollbacks": sum(result["rollbacks"] for result in results),
        "no_signal": sum("no_signal" in result for result in results),
        "circling": sum(result.get("motion", {}).get("verdict") == "circling" for result in results),
    }
    return {**found, **counts, "scores": scores}


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--games", nargs="+", choices=GAMES, default=list(GAMES)[:5])
    parser.add_argument("--variants", nargs="+", default=["dice-ft", "grpo", "grpo-tuned"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=100)
    options = parser.parse_args()
    quieten()
    for variant in options.variants:
        for name in options.games:
            print(
                json.dumps(study(name, variant, range(options.first_seed, options.first_seed + options.seeds))),
                flush=True,
            )
