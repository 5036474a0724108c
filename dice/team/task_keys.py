"""The part of a recipe that says what is asked and how it is scored. It imports no torch."""

import logging
import os
from collections.abc import Callable, Iterable, Sequence, Sized
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator

from dice.data.choices import AnswerKind
from dice.data.layouts import LoadedRows, Needs, load
from dice.data.reading import Rows, read_rows
from dice.data.stream import Row
from dice.data.values import text_of
from dice.errors import UserError, about
from dice.options import Options
from dice.tasks.answers import exact_match, expected_answer
from dice.tasks.benchmarks import find_benchmark
from dice.tasks.benchmarks.base import Benchmark, Split
from dice.tasks.benchmarks.maths.benchmark import Maths
from dice.tasks.bundled.clues import Clues
from dice.tasks.bundled.poker import Poker
from dice.tasks.bundled.relay import Relay
from dice.tasks.environment import EnvironmentFactory
from dice.tasks.programs import NamedProgram, Program, load_program
from dice.tasks.rewards import Rewards
from dice.tasks.user_code import Code, import_callable
from dice.team.prompts import needs_of, scene_of, task_of
from dice.team.settings import TeamSettings
from dice.terminal import excerpt, printable

logger = logging.getLogger(__name__)

_PARTS: dict[Split, Literal["train", "eval"]] = {"train": "train", "test": "eval"}

Codes = Annotated[list[Code], BeforeValidator(lambda one: [one] if isinstance(one, str) or callable(one) else one)]


@dataclass(kw_only=True)
class Data(Options):
    """Where a recipe's rows come from."""

    prefix: ClassVar[str] = "data."

    train: str | Rows | None = None
    """The file or data set to train on (docs/reference/data.md). It is required unless there is an environment or
    a benchmark."""
    eval: str | Rows | None = None
    """The file or data set to evaluate on."""
    prompt: str | None = None
    """The column or dotted path of the prompt. By default the layout tells (docs/reference/data.md#layouts)."""
    template: str | None = None
    """A text with `{column}` fields that builds the prompt."""
    answer: str | None = None
    """The column or dotted path that rewards receive as `answer`. By default the layout tells."""
    answer_kind: AnswerKind | None = None
    """How an answer names one of its row's choices: `text`, `letter`, or an index from 0 or 1, `index0` or
    `index1`. It is needed only where the data does not settle it."""
    encoding: str | None = None
    """The files' text encoding, such as `cp1252`. By default it is detected."""

    def name_of(self, part: Literal["train", "eval"]) -> str:
        return source if isinstance(source := getattr(self, part), str) else "the given rows"


@dataclass(kw_only=True)
class TaskKeys(Options):
    """The keys of a recipe that say what the agents are asked, and how they are scored."""

    data: Data = field(default_factory=Data)
    """The rows, and how they become prompts."""
    reward: Codes | None = None
    """One reward or a list of them (docs/guides/training.md#rewards). By default it is the benchmark's or the
    environment's, and else `exact_match`."""
    environment: Code | None = None
    """`relay`, `poker`, `clues` or your own environment, which gives the rewards
    (docs/guides/tasks.md#environments)."""
    environment_options: dict[str, Any] = field(default_factory=dict)
    """Keywords for the environment."""
    program: NamedProgram | None = None
    """Your agent program: a function of a row and an OpenAI client, as `file.py:name`, or a process, as
    `{command: [...]}` (docs/guides/programs.md)."""
    program_options: dict[str, Any] = field(default_factory=dict)
    """Keywords for the program. A command gets each as a flag, `--name=value`."""
    benchmark: str | None = None
    """A benchmark, which brings its own data, prompt and reward (docs/guides/benchmarks.md)."""
    benchmark_options: dict[str, Any] = field(default_factory=dict)
    """Keywords for the benchmark."""
    tools: Codes = field(default_factory=list)
    """The functions that agents may call (docs/guides/tasks.md#tools)."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("environment", "benchmark"):
            if getattr(self, f"{name}_options") and not getattr(self, name):
                raise UserError(f"The recipe has {name}_options but no {name}. Name one.")
        if self.environment and self.benchmark:
            raise UserError("The recipe has both an environment and a benchmark. Keep one.")
        if self.program_options and not self.has_program:
            raise UserError("The recipe has program_options but no program. Name one.")
        if (self.program and self.tools) or (self.has_program and self.environment):
            other = "environment" if self.environment else "tools"
            raise UserError(f"A program decides what its agents see and call. Remove `{other}`.")

    @property
    def has_program(self) -> bool:
        return bool(self.program)

    @cached_property
    def _benchmark(self) -> Benchmark | None:
        return find_benchmark(self.benchmark, **self.benchmark_options) if self.benchmark else None

    @property
    def _has_other_reward(self) -> bool:
        """Whether rewards may come from elsewhere than `exact_match`, though `reward` names none."""
        return self.has_program

    @property
    def _writes_prompts(self) -> bool:
        """Whether the user's code may make a prompt from a row that has none."""
        return self.has_program

    @property
    def team_defaults(self) -> dict[str, Any]:
        """Settings that hold unless the recipe gives others."""
        template = {} if self.data.template is None else {"prompt_template": self.data.template}
        return {**(self._benchmark.team_settings if self._benchmark else {}), **template}

    @property
    def policy_defaults(self) -> dict[str, Any]:
        """A benchmark writes the prompts, so a saved team's own template does not apply to it."""
        return {**({"prompt_template": None} if self.benchmark else {}), **self.team_defaults}

    def require_data(self, part: Literal["train", "eval"]) -> None:
        if not (getattr(self.data, part) or self.environment or self.benchmark):
            raise UserError(
                f"The setting 'data.{part}' is required, unless there is an environment or a benchmark."
            )

    def environment_factory(self) -> EnvironmentFactory | None:
        if self.environment:
            make = import_callable(
                self.environment, "environment", {"relay": Relay, "poker": Poker, "clues": Clues}
            )
            return partial(make, **self.environment_options)
        return self._benchmark.environment() if self._benchmark else None

    def refuse_program_in_environment(self) -> None:
        if self.has_program and self.environment_factory():
            raise UserError(f"{self.benchmark} is an environment, so it takes no `program`.")

    def program_func(self) -> Program | None:
        self.refuse_program_in_environment()
        return load_program(self.program, self.program_options) if self.program else None

    def reward_funcs(self) -> list[Callable[..., Any]] | None:
        """None for an environment."""
        if self.environment_factory():
            if self.reward:
                raise UserError("An environment gives its own rewards. Remove `reward`.")
            return None
        if self._benchmark and not self.reward:
            return self._benchmark.reward_funcs()
        return [
            import_callable(name, "reward", {"exact_match": exact_match}) for name in self.reward or ["exact_match"]
        ]

    def default_reward_weights(self) -> list[float] | None:
        """A benchmark's further functions are only reported."""
        count = len(self._benchmark.reward_funcs()) if self._benchmark and not self.reward else 0
        return [1.0, *[0.0] * (count - 1)] if count > 1 else None

    def rewards(self, weights: list[float] | None = None) -> Rewards | None:
        """None for an environment."""
        return Rewards(funcs, weights or self.default_reward_weights()) if (funcs := self.reward_funcs()) else None

    def tool_funcs(self) -> list[Callable[..., Any]]:
        own = [import_callable(name, "tool") for name in self.tools]
        return [*(self._benchmark.tools() if self._benchmark and not self.program else []), *own]

    def rows(self, split: Split, settings: TeamSettings, other_columns: Sequence[str] = ()) -> Rows | None:
        """None if the recipe has no such data. The rows also have `other_columns`, besides those of `settings`."""
        data, part = self.data, _PARTS[split]
        source, name = getattr(data, part), data.name_of(part)
        if self._benchmark:
            return self._benchmark_rows(self._benchmark, source, split)
        if not source:
            return None
        if self.environment:
            return source if isinstance(source, list) else read_rows(source, [], data.encoding, split)
        is_graded = any(each in ("exact_match", exact_match) for each in self.reward or [exact_match])
        is_graded &= bool(self.reward) or not self._has_other_reward
        named: dict[str, Any] = {"prompt": data.prompt, "answer": data.answer, "answer_kind": data.answer_kind}
        named["may_lack_prompt"] = self._writes_prompts
        needs = needs_of(settings, other_columns, **named, wants_answer=is_graded, is_graded=is_graded)
        rows = load(source, needs, data.encoding, split)
        for number, row in enumerate([] if self._writes_prompts else rows, 1):
            with about(f"Record {number} of {name}"):
                scene_of(row, settings)
        if os.environ.get("RANK", "0") == "0":
            logger.info("%s", preview(name, rows.layout, rows, settings, is_graded))
        return rows

    def _benchmark_rows(self, benchmark: Benchmark, source: str | Rows | None, split: Split) -> Rows:
        data = self.data
        if isinstance(benchmark, Maths) and source and (data.prompt or data.answer or isinstance(source, list)):
            records = load(source, Needs(data.prompt, data.answer), data.encoding, split)
            asked = [{"prompt": row["prompt"], "answer": row["answer"], "id": row.get("id")} for row in records]
            return LoadedRows(benchmark.rows_from(asked, data.name_of(_PARTS[split])))
        if isinstance(source, list):
            raise UserError("A benchmark reads its own files. Give their folder or hub id, and not rows.")
        if data.prompt and source:
            raise UserError(f"{self.benchmark} writes its own prompts. Remove data.prompt.")
        return LoadedRows(benchmark.rows(source, split))

    def train_and_test(self, settings: TeamSettings) -> tuple[Rows | None, Rows | None]:
        self.require_data("train")
        train, held_out = self.rows("train", settings), self.rows("test", settings)
        if train and held_out:
            identify = (
                repr
                if self._writes_prompts or self.environment_factory()
                else lambda row: repr(scene_of(row, settings))
            )
            known = set(map(identify, train))
            if shared := sum(identify(row) in known for row in held_out):
                logger.warning("%d of %d evaluation prompts are also in the training data.", shared, len(held_out))
        return train, held_out


def preview(name: str, layout: str, rows: Iterable[Row], settings: TeamSettings, is_graded: bool) -> str:
    """The layout, the first prompt as the model gets it, and its answer as the reward reads it."""
    row, count = next(iter(rows)), f"{len(rows):,} row{'s' * (len(rows) != 1)}, " if isinstance(rows, Sized) else ""
    if not (settings.prompt_template or "prompt" in row):
        return printable(f"{name}: {count}with the columns {excerpt(', '.join(map(str, row)))}.")
    prompt = task_of(row, settings)
    turns = [("", prompt)] if isinstance(prompt, str) else [(f"{m['role']}: ", m["content"]) for m in prompt]
    shown = [role + excerpt(text) for role, text in turns]
    shown = shown if len(shown) <= 4 else [shown[0], "...", *shown[-2:]]
    lines = [f"{name}: {count}read as {layout}.", f"  First prompt: {' '.join(shown)}"]
    if "answer" in row:
        answers = expected_answer(row) if is_graded else [text_of(row["answer"])]
        lines.append(f"  Its answer:   {' or '.join(map(excerpt, answers[:5])) or 'none'}")
    return printable("\n".join(lines))
