"""A training recipe, checked and turned into a trainer's arguments. Only the last step imports torch."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import dice.trainers
from dice.data.reading import Rows
from dice.engine.settings import Server
from dice.errors import UserError, check_keys, suggest
from dice.options import Count, keys_of
from dice.recipes.loading.paper_recipes import fit_paper_recipe
from dice.recipes.loading.recipe import find_recipe, read_recipe
from dice.selection.judges.llm import ModelJudgeSettings
from dice.selection.judges.reward import JudgeReward
from dice.tasks.user_code import Code, import_callable
from dice.team.examples import holds_replies, read_entries
from dice.team.storage.saved import read_team, saved_settings
from dice.team.task_keys import Data, TaskKeys

# The start of the names of each method's config and trainer.
METHODS = {
    "dice-ft": "DiceFT",
    "dice-pc": "DicePC",
    "grpo": "GRPO",
    "dapo": "DAPO",
    "gspo": "GSPO",
    "cispo": "CISPO",
    "ppo": "PPO",
    "sft": "SFT",
    "distill": "Distill",
}
_NEED_NO_REWARD = ("sft", "distill")
_BATCH = "Set prompts_per_step and num_generations; micro_batch_tokens bounds the memory."
# What TRL's commands, and habit, call our keys.
_HINTS = {"batch_size": _BATCH, "bs": _BATCH, "epochs": "Set max_steps.", "use_peft": "Adapters are always used."}
_HINTS |= {
    theirs: f"Did you mean '{ours}'?"
    for theirs, ours in {
        "model_name_or_path": "model",
        "dataset": "data.train",
        "dataset_name": "data.train",
        "reward_funcs": "reward",
        "environment_factory": "tool_environment",
        "resume_from_checkpoint": "resume",
        "lora_r": "peft.r",
        "lora_alpha": "peft.lora_alpha",
        "lora_dropout": "peft.lora_dropout",
        "lora_target_modules": "peft.target_modules",
        "max_new_tokens": "max_completion_length",
        "max_tokens": "max_completion_length",
    }.items()
}


@dataclass(kw_only=True)
class Recipe(TaskKeys):
    """The keys of a recipe that are not the trainer's settings."""

    model: str | Server
    """A model, a PEFT adapter or a trained team, by hub id or folder (docs/guides/models.md). DICE-PC also takes a
    server."""
    method: str = "dice-ft"
    """`dice-ft`, `dice-pc`, `grpo`, `dapo`, `gspo`, `cispo` or `ppo` (docs/guides/training.md#methods), `sft` or
    `distill` (docs/guides/distilling.md), or a trainer of your own as `mine.py:MyTrainer`
    (docs/guides/extending.md)."""
    peft: dict[str, Any] = field(default_factory=dict)
    """Fields of PEFT's `LoraConfig`. By default `r` is 16 and `lora_alpha` is 32."""
    resume: bool = False
    """Whether to go on from the last checkpoint."""
    judge: ModelJudgeSettings | Code | None = None
    """A judge of `dice select` whose ranking of a prompt's rollouts is the reward
    (docs/guides/selection.md#train-on-a-judge)."""
    judge_opponents: Count = 4
    """How many of a prompt's other answers the judge compares each answer with."""
    tool_environment: Code | None = None
    """A class whose methods are tools, as TRL's `environment_factory` takes it
    (docs/guides/tasks.md#tools-with-a-state)."""

    @property
    def _has_other_reward(self) -> bool:
        others = self.program or self.judge or self.tool_environment or self.method in _NEED_NO_REWARD
        return self.judge != "reward" and bool(others)

    @property
    def _writes_prompts(self) -> bool:
        return bool(self.program or self.tool_environment)

    def require_data(self, part: Literal["train", "eval"]) -> None:
        if not self.tool_environment:
            super().require_data(part)

    def reward_funcs(self) -> list[Callable[..., Any]] | None:
        funcs = super().reward_funcs()
        if funcs is None:
            if self.judge:
                raise UserError("An environment gives its own rewards. Remove `judge`.")
            return None
        if self.judge == "reward":
            ranked = funcs[:1] if super().default_reward_weights() else funcs
            return [*funcs, JudgeReward("reward", self.judge_opponents, ranked)]
        if (self.judge or self.tool_environment or self.method in _NEED_NO_REWARD) and not (
            self.reward or self.benchmark
        ):
            funcs = []
        return [*funcs, JudgeReward(self.judge, self.judge_opponents)] if self.judge else funcs

    def default_reward_weights(self) -> list[float] | None:
        """Beside a judge, the reward functions are only reported."""
        if not self.judge:
            return super().default_reward_weights()
        has_default = bool(self.benchmark) or self.judge == "reward"
        count = len(self.reward or (super().reward_funcs() or [] if has_default else []))
        return [*[0.0] * count, 1.0]


class Job:
    def __init__(self, name: str, overrides: Sequence[str], trust_code: bool = False):
        self.path = find_recipe(name)
        values = read_recipe(self.path, overrides, trust_code)
        own = keys_of(Recipe)
        method = str(values.get("method", "dice-ft"))
        self.own_trainer = _import_trainer(method) if ":" in method else None
        self.config_class = self.own_trainer.config_class if self.own_trainer else config_of(method)
        values = fit_paper_recipe(self.path, overrides, values, keys_of(Recipe, self.config_class))
        _check_keys(values, method, self.config_class)
        self.names_folder = "output_dir" in values
        self.recipe = recipe = Recipe(**{key: values.pop(key) for key in own if key in values})
        if recipe.peft and not self.tunes_adapters:
            raise UserError("DICE-PC changes no weights of the model. Remove `peft`.")
        if isinstance(recipe.model, Server) and self.tunes_adapters:
            raise UserError("Fine-tuning needs the model's weights. Give a local model, or set method=dice-pc.")
        if recipe.data.template is not None:
            values.pop("prompt_template", None)
        defaults = {**(saved_settings(recipe.model) or {}), **recipe.team_defaults}
        self.args = self.config_class(**{**defaults, **values})
        self.args.reward_weights = self.args.reward_weights or recipe.default_reward_weights()

    @property
    def base_model(self) -> str | Server:
        """The recipe's model, or the one under it if that is a team."""
        model = self.recipe.model
        return model if saved_settings(model) is None else read_team(str(model)).base_model or model

    @property
    def tunes_adapters(self) -> bool:
        return self.config_class.method != "dice-pc"

    def read_data(self) -> tuple[Rows | None, Rows | None]:
        if self.config_class.method != "sft":
            return self.recipe.train_and_test(self.args)
        self.recipe.require_data("train")
        if not (self.args.teacher or self.recipe.data.train):
            raise UserError(
                "method=sft needs replies to learn from. Give a `teacher`, or logged calls as data.train."
            )
        train = self.recipe.rows("train", self.args) if self.args.teacher else self._entries("train")
        held_out = None if self.recipe.benchmark else self._entries("eval")
        return train, held_out if held_out and holds_replies(held_out[0]) else self.recipe.rows("test", self.args)

    def _entries(self, part: Literal["train", "eval"]) -> Rows | None:
        """The data as it was written."""
        source, split = getattr(self.recipe.data, part), "train" if part == "train" else "test"
        return read_entries(source, self.recipe.data.encoding, split) if isinstance(source, str) else source

    def task(self) -> dict[str, Any]:
        """The user's code, imported, as a trainer's arguments."""
        recipe, factory = self.recipe, self.recipe.tool_environment
        return {
            "reward_funcs": recipe.reward_funcs(),
            "environment": recipe.environment_factory(),
            "tools": recipe.tool_funcs(),
            **({"environment_factory": import_callable(factory, "tool_environment")} if factory else {}),
            **({"program": recipe.program_func()} if recipe.program else {}),  # a user's trainer may not know it
        }

    def peft_config(self) -> Any:
        from dice.engine.model.adapters import default_peft_config

        return default_peft_config(**self.recipe.peft)

    def make_trainer(self, train: Rows | None, held_out: Rows | None, task: dict[str, Any]) -> Any:
        kind = self.own_trainer or getattr(dice.trainers, f"{METHODS[self.recipe.method]}Trainer")
        adapters = {"peft_config": self.peft_config()} if self.tunes_adapters else {}
        trainer = kind(
            self.recipe.model, args=self.args, train_dataset=train, eval_dataset=held_out, **task, **adapters
        )
        trainer.recipe = {**asdict(self.recipe), "resume": False, "overwrite": False}
        return trainer


def config_of(method: str) -> Any:
    if method not in METHODS:
        raise UserError(f"Unknown method '{method}'. {suggest(method, METHODS)} Name your own as file.py:Name.")
    return getattr(dice.trainers, f"{METHODS[method]}Config")


def _import_trainer(name: str) -> Any:
    kind = import_callable(name, "trainer")
    if not hasattr(kind, "config_class") or inspect.isabstract(kind):
        raise UserError(f"{name} is no trainer. Subclass one of ours, or give AdapterTrainer its compute_ methods.")
    return kind


def _check_keys(values: dict[str, Any], method: str, config: Any) -> None:
    def hint(key: str) -> str:
        others = " and ".join(other for other in METHODS if key in keys_of(config_of(other)))
        return config.hints.get(key) or (
            f"It is a setting of {others}, not of {method}." if others else _HINTS.get(key, "")
        )

    check_keys(values, [*keys_of(Recipe, config), *(f"data.{name}" for name in keys_of(Data))], hint=hint)
