"""Writes docs/reference/settings.md from the docstring under each settings field."""

import json
import re
from dataclasses import MISSING
from pathlib import Path
from typing import Any

from dice.control.settings import AgentAction, Controls
from dice.engine.settings import EngineSettings, Server, Upstream, VLLMLaunch
from dice.options import Options, Setting, describe
from dice.recipes.loading.training import Recipe
from dice.tasks.programs import Command
from dice.team.settings import Agent, Match, TeamSettings
from dice.team.task_keys import Data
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

Each setting is a recipe key and a command-line override (`key=value`). Below the first table, it is also a field
of the method's config, and `help(DiceFTConfig)` shows the same text. A name that TRL also has means the same here,
with one difference: a step is one batch of rollouts, however many optimiser updates it makes.
"""
PEFT = """\
A PEFT config may use any method that adapts linear layers; all but plain LoRA run one adapter at a time. Options
that would change the shared base model are refused: `modules_to_save`, `bias`, initialisations such as PiSSA, and
adapters on the embeddings or the head. Dropout is always off."""

# A heading, its opening words, and the classes whose fields it lists.
SECTIONS: list[tuple[str, str, list[type[Options]]]] = [
    ("Recipes only", PEFT, [Recipe, Data, Command]),
    ("The team", "", [TeamSettings, Agent, Match, Upstream]),
    ("The run", "", [TrainingConfig]),
    ("Every method that trains adapters", "These apply to all methods but DICE-PC.", [FineTuningConfig]),
    ("Training on rollouts", "These apply to all methods but DICE-PC and SFT.", [AdapterConfig]),
    ("SFT", "[Learning from a teacher](../guides/distilling.md) explains the method.", [SFTConfig]),
    ("On-policy distillation", "", [DistillConfig]),
    ("DICE-FT", "[The method](../concepts/dice-ft.md) gives the reasons.", [DiceFTConfig]),
    ("DICE-PC", "[Prompt control](../concepts/dice-pc.md) explains the method.", [DicePCConfig]),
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
]
ABLATIONS = """\
## The paper's ablation switches

These take a method apart, to repeat [the paper's experiments](../concepts/dice-ft.md#the-papers-ablations).
Everyday training leaves them alone.
"""


def shown(default: Any) -> str:
    if default is MISSING:
        return "required"
    if default is None or default in ("", [], {}) or isinstance(default, Options):
        return "none"
    return f"`{default if isinstance(default, str) else json.dumps(default)}`"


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
            prefix = "" if kind is Server else kind.prefix
            for setting in describe(kind):
                if setting.owner is not kind and setting.owner in listed:
                    continue
                if setting.is_ablation:
                    ablations.append((f"`{prefix}{setting.name}` ({title})", setting))
                else:
                    rows.append((f"`{prefix}{setting.name}`", setting))
        if rows:
            parts += [f"## {title}\n", *([f"{words}\n"] if words else []), table(rows)]
    return "\n".join([*parts, ABLATIONS, table(ablations)])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
