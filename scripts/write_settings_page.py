"""Writes docs/reference/settings.md from the docstring under each settings field."""

import json
import re
from dataclasses import MISSING
from pathlib import Path
from typing import Any

from dice.baselines import BASELINES
from dice.control.settings import AgentAction, Controls
from dice.design.settings import DesignSettings, EvaluationSettings, SearchSettings
from dice.design.space import Category, Parameter
from dice.design.tuning import TeamRecipe
from dice.design.worlds.acting import ActingSettings
from dice.design.worlds.contest import Contest
from dice.design.worlds.supply_chain import SupplyChain
from dice.engine.settings import EngineSettings, Server, Upstream, VLLMLaunch
from dice.evaluation.blaming.api import BlameRecipe
from dice.evaluation.settings import EvalRecipe
from dice.options import Options, Setting, describe
from dice.policies.reader import PolicyKeys
from dice.policies.run import PolicyRecipe, ScoringRecipe
from dice.recipes.commands.optimize import OptimizeRecipe
from dice.recipes.commands.study import StudyRecipe
from dice.recipes.loading.training import Recipe
from dice.runs.keys import RunKeys
from dice.selection.api import SelectRecipe
from dice.selection.improve import ImproveSettings
from dice.selection.judges.llm import ModelJudgeSettings
from dice.selection.moving.settings import MoveRecipe, Price, Prices
from dice.simulation.descent import DescentSettings
from dice.simulation.segments import ChainSettings
from dice.tasks.programs import Command
from dice.team.settings import Agent, Match, TeamSettings
from dice.team.task_keys import Data, TaskKeys
from dice.trainers import CISPOConfig, DAPOConfig, DiceFTConfig, DicePCConfig, GRPOConfig, GSPOConfig, PPOConfig
from dice.trainers.adapter_config import AdapterConfig
from dice.trainers.base_config import EquilibriumConfig, TrainingConfig
from dice.trainers.baseline_configs import DistillConfig
from dice.trainers.fine_tuning_config import FineTuningConfig
from dice.trainers.sft_config import SFTConfig

PAGE = Path(__file__).parents[1] / "docs" / "reference" / "settings.md"

OPENING = """\
<!-- scripts/write_settings_page.py makes this page from the docstring under each field. Edit those. -->
# Settings

Each setting is a recipe key and a command-line override (`key=value`). The keys of the task and of the team come
first, then those of training, and then those of [the other commands](#commands-other-than-training).

In Python, the keys of the team and of training are fields of the method's config, and `help(DiceFTConfig)` shows
the same text. So do `help(evaluate)`, `help(select)` and `help(optimize)` for their keys. A name that TRL also has
means the same here, with one difference: a step is one batch of rollouts, however many optimiser updates it makes.
"""
PEFT = """\
A PEFT config may use any method that adapts linear layers; all but plain LoRA run one adapter at a time. Options
that would change the shared base model are refused: `modules_to_save`, `bias`, initialisations such as PiSSA, and
adapters on the embeddings or the head. Dropout is always off."""
OTHER_COMMANDS = """\
`dice blame`, `dice eval` and `dice select` take these keys, and those of the task and of the team. `dice optimize`
and `dice study` take the first four."""

# A heading, its opening words, and the classes whose fields it lists.
SECTIONS: list[tuple[str, str, list[type[Options]]]] = [
    ("The task", "", [TaskKeys, Data, Command]),
    ("The team", "", [TeamSettings, Agent, Match, Upstream]),
    ("Training recipes", PEFT, [Recipe]),
    ("The run", "", [TrainingConfig]),
    ("Every method that trains adapters", "These apply to all methods but DICE-PC.", [FineTuningConfig]),
    ("Training on rollouts", "These apply to all methods but DICE-PC and SFT.", [AdapterConfig]),
    ("SFT", "[Learning from a teacher](../guides/distilling.md) explains the method.", [SFTConfig]),
    ("On-policy distillation", "", [DistillConfig]),
    ("DICE-FT", "[The method](../concepts/training.md#dice-ft) gives the reasons.", [DiceFTConfig]),
    ("DICE-PC", "[Prompt control](../concepts/training.md#dice-pc) explains the method.", [DicePCConfig]),
    ("The controls of DICE-PC", "", [Controls, AgentAction]),
    ("DICE-FT and DICE-PC", "", [EquilibriumConfig]),
    ("GRPO", "", [GRPOConfig]),
    ("DAPO", "GRPO's keys apply too.", [DAPOConfig]),
    ("GSPO", "GRPO's keys apply too.", [GSPOConfig]),
    ("CISPO", "GRPO's keys apply too.", [CISPOConfig]),
    ("PPO", "GRPO's keys apply too.", [PPOConfig]),
    ("Memory and precision", "", [EngineSettings]),
    ("Servers", "Wherever a key takes a server, it takes a mapping of these keys.", [Server]),
    ("Starting vLLM", "With `devices`, the key `vllm` starts a server of its own.", [VLLMLaunch]),
    ("Commands other than training", OTHER_COMMANDS, [RunKeys, ScoringRecipe]),
    ("dice blame", "It also takes the `team` or `model` of [a policy](#a-policy).", [BlameRecipe]),
    ("dice eval and dice select", "[Policies](policies.md) has examples.", [PolicyRecipe]),
    ("A policy", "A policy also takes any key of [the team](#the-team).", [PolicyKeys]),
    ("Baselines", "Each key is for the [baselines](policies.md#baselines) beside it.", [*BASELINES.values()]),
    ("dice eval", "", [EvalRecipe]),
    ("dice select", "", [SelectRecipe, ImproveSettings]),
    ("A model as the judge", "These apply to `dice select` and to training.", [ModelJudgeSettings]),
    ("dice select with a teacher", "These replace the keys of `dice select`.", [MoveRecipe, Prices, Price]),
    ("dice optimize", "", [OptimizeRecipe, SearchSettings, DesignSettings, EvaluationSettings]),
    ("A parameter to tune", "A number has `low` and `high`, and a category has `choices`.", [Parameter, Category]),
    ("Tuning a team", "With `world: team`, the keys of the task and of the team apply too.", [TeamRecipe]),
    ("The agents of a world", "The keys for memory and precision apply too.", [ActingSettings]),
    ("The supply chain", "", [SupplyChain]),
    ("The contest", "", [Contest]),
    ("dice study", "", [StudyRecipe]),
    ("Descent over resolutions", "These are keywords of [`descend`](api.md#descend).", [DescentSettings]),
    ("Markov chains", "These are keywords of [`estimate_chain`](api.md#estimate_chain).", [ChainSettings]),
]
PREFIXES = {Server: "", Parameter: "parameters.*.", Category: "parameters.*."}  # where a class's own does not serve
ABLATIONS = """\
## The paper's ablation switches

These take a method apart, to repeat [the paper's experiments](papers.md#ablations).
Everyday training leaves them alone.
"""


def shown(default: Any) -> str:
    if default is MISSING:
        return "required"
    if default is None or default in ("", [], {}) or isinstance(default, Options):
        return "none"
    is_one_line = isinstance(default, str) and "\n" not in default
    return f"`{default if is_one_line else json.dumps(default)}`"


def label(kind: type[Options], setting: Setting) -> str:
    """The key as a recipe writes it. One of a baseline's is followed by all the baselines that share it."""
    key = f"`{PREFIXES.get(kind, kind.prefix)}{setting.name}`"
    sharing = [name for name, baseline in BASELINES.items() if setting in describe(baseline)]
    return f"{key} ({', '.join(sharing)})" if sharing else key


def table(rows: list[tuple[str, Setting]]) -> str:
    lines = [["Key", "Default", "Meaning"], ["---"] * 3]
    for key, setting in rows:
        text = re.sub(r"docs/([\w/-]+\.md)(#[\w-]+)?", r"[more](../\1\2)", setting.help).replace("`None`", "`null`")
        lines.append([key, shown(setting.default), text.replace("|", r"\|")])
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def page() -> str:
    listed = {kind for _, _, kinds in SECTIONS for kind in kinds}
    parts, ablations = [OPENING], []
    for title, words, kinds in SECTIONS:
        rows = []
        for kind in kinds:
            for setting in describe(kind):
                if setting.owner is not kind and setting.owner in listed:
                    continue
                if (kind, setting.name) == (PolicyKeys, "name"):  # the reader makes one up where none is given
                    setting = setting._replace(default=None)
                if setting.is_ablation:
                    ablations.append((f"{label(kind, setting)} ({title})", setting))
                else:
                    rows.append((label(kind, setting), setting))
        if rows:
            parts += [f"## {title}\n", *([f"{words}\n"] if words else []), table(rows)]
    return "\n".join([*parts, ABLATIONS, table(ablations)])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
