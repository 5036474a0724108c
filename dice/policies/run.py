"""What `evaluate`, `select` and `blame` share: a run's keys, its policies and its folder. It needs no torch."""

import random
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass, field, replace
from functools import cache, cached_property
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from dice.baselines.thinking import FewShot
from dice.data.stream import Row
from dice.engine.decoding.text import flatten
from dice.errors import UserError, about, check_keys
from dice.options import Options, keys_of, pick
from dice.policies.policy import Entry, Policy
from dice.policies.reader import SharedKeys, key_of_baselines, read_policies
from dice.runs.folder import RunFolder
from dice.runs.identity import code_name
from dice.runs.journal import Journal, Record
from dice.runs.keys import RunKeys
from dice.runs.storage import read_record, write_record
from dice.tasks.programs import load_program
from dice.tasks.rewards import Rewards
from dice.tasks.user_code import import_callable
from dice.team.prompts import task_of
from dice.team.settings import TeamSettings
from dice.team.task_keys import TaskKeys

if TYPE_CHECKING:
    from dice.policies.pool import PolicyPool

_SHARED_KEYS = keys_of(SharedKeys, TeamSettings)


@dataclass(kw_only=True)
class ScoringRecipe(TaskKeys, RunKeys):
    """The keys of a recipe that plays teams on a task."""

    trust_servers: bool = False
    """Whether a saved team may call the servers that it names."""


@dataclass(kw_only=True)
class PolicyRecipe(ScoringRecipe):
    """The keys of a recipe that compares policies, apart from those that the policies themselves take."""

    policies: list[str | dict[str, Any]] = field(default_factory=list)
    """What is compared. Each is the name of a baseline, or a mapping of a policy's keys."""
    grid: dict[str, Any] = field(default_factory=dict)
    """For some keys of a policy, the values to try. Each listed policy stands at each point of the grid."""

    @property
    def has_program(self) -> bool:
        own = [policy.get("program") for policy in self.policies if isinstance(policy, dict)]
        return bool(self.program or self.grid.get("program") or any(own))


class PolicyRun:
    """Making one checks the keys. The policies and the rows are read on first use, and no model is loaded."""

    command: ClassVar[str]
    recipe_kind: ClassVar[type[ScoringRecipe]]
    example: ClassVar[str]  # a bundled recipe

    def __init__(self, keys: Mapping[str, Any]):
        kind, self.keys = self.recipe_kind, _plain({key: keys[key] for key in keys if key != "data"})
        if issubclass(kind, PolicyRecipe) and not (keys.get("policies") or keys.get("grid")):
            raise UserError(
                "The recipe has no candidates. Give `policies`, a `grid`, or both; "
                f"`dice recipes {self.example}` copies out an example."
            )
        check_keys(keys, [*keys_of(kind), *_SHARED_KEYS], hint=lambda k: kind.hints.get(k) or key_of_baselines(k))
        data = keys.get("data", {})
        data = data if isinstance(data, Mapping) else {"eval": data}
        self.keys["data"] = {
            key: fspath(item) if isinstance(item, PathLike) else item for key, item in data.items()
        }
        self.recipe = pick(kind, self.keys)
        self.folder = RunFolder(self.recipe.folder(Path(self.command)))

    @cached_property
    def rows(self) -> dict[int, Row]:
        """By their place in the data."""
        raise NotImplementedError

    @cached_property
    def listed(self) -> list[Policy]:
        """The policies before any has drawn its examples, which depends on the rows."""
        assert isinstance(self.recipe, PolicyRecipe)
        return self._read(self.recipe.policies, self.recipe.grid)

    def _read(self, entries: Sequence[str | Entry], grid: Mapping[str, Any]) -> list[Policy]:
        recipe, shared = self.recipe, {key: value for key, value in self.keys.items() if key in _SHARED_KEYS}
        shared |= {"program": recipe.program, "program_options": recipe.program_options}
        is_game, for_eval = bool(recipe.environment_factory()), self.command != "select"
        recipe.refuse_program_in_environment()
        return read_policies(entries, grid, shared, recipe.policy_defaults, is_game, for_eval)

    @cached_property
    def policies(self) -> list[Policy]:
        return [self._with_examples(policy) for policy in self.listed]

    def pool(self, policies: Sequence[Policy] = (), rewards: Rewards | None = None) -> "PolicyPool":
        tools, environment = self.recipe.tool_funcs(), self.recipe.environment_factory()
        programs = {}
        imported = cache(lambda name: import_callable(name, "program"))  # once, as a file may build an index
        for policy in self.listed:
            with about(f"Policy '{policy.name}'") if "program" in policy.entry else nullcontext():
                if named := policy.program:
                    found = imported(named) if isinstance(named, str) else named
                    programs[policy.name] = load_program(found, policy.program_options)

        from dice.policies.pool import PolicyPool  # late, so that mistakes are reported before torch loads

        return PolicyPool(policies, tools, environment, self.recipe.trust_servers, rewards, programs)

    def check_folder(self) -> None:
        for policy in self.policies:
            if policy.saved:
                self.folder.check_apart_from(policy.saved.folder)
        self.folder.check_free(self.recipe.resume, self.recipe.overwrite, goes_on_from="journal")

    def journal(self, identity: Record) -> AbstractContextManager[Journal]:
        """Hold the folder. Its config.yaml only names the rows and functions that were given in Python."""
        data = {key: getattr(self.recipe.data, key) for key in self.keys["data"]}
        data = {key: "the given rows" if isinstance(item, list) else item for key, item in data.items()}
        return self.recipe.journaled(self.folder, storable(self.keys | {"data": data}), storable(identity))

    def finish(self, result: Record) -> Record:
        """Store the result and its report. Returns the result as it is stored, with `output_dir`."""
        from dice.reports import write_report  # late: matplotlib takes half a second

        write_record(self.folder.result, {"kind": self.command, **result})
        write_report(self.folder)
        return {"output_dir": str(self.folder.path), **read_record(self.folder.result)}

    def _with_examples(self, policy: Policy) -> Policy:
        seats = [seat if isinstance(seat, str) else self._with_examples(seat) for seat in policy.seats]
        baseline, settings = policy.baseline, policy.settings
        if not isinstance(baseline, FewShot) or baseline.examples:
            return replace(policy, seats=seats)
        pool = [] if self.recipe.environment_factory() else self.recipe.rows("train", settings) or []
        asked = {flatten(task_of(row, settings)) for row in self.rows.values()} if pool else set()
        solved = {
            flatten(task_of(row, settings)): solution[0] if isinstance(solution, list) else solution
            for row in pool
            if (solution := row.get("solution") or row.get("answer")) not in (None, "", [])
        }
        examples = [f"{prompt}\n{solution}" for prompt, solution in solved.items() if prompt not in asked]
        if len(examples) < baseline.num_shots:
            raise UserError(
                f"Policy '{policy.name}' needs {baseline.num_shots} examples, and data.train has {len(examples)} "
                "rows with a `solution` or an `answer` that are not evaluated. Give more, or write `examples`."
            )
        drawn = random.Random(self.recipe.seed).sample(examples, baseline.num_shots)
        return replace(policy, baseline=replace(baseline, examples=drawn))


def storable(value: Any) -> Any:
    """Plain data, in which a function is its name."""
    return _plain(value, lambda code: f"{getattr(code, 'func', code).__module__}:{code_name(code)}")


def _plain(value: Any, convert_code: Callable[[Any], Any] = lambda code: code) -> Any:
    """What Python gave, as a recipe would have it."""
    if isinstance(value, Options):
        value = asdict(value)
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item, convert_code) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item, convert_code) for item in value]
    if isinstance(value, str | int | float | PathLike | None):
        return fspath(value) if isinstance(value, PathLike) else value
    if not callable(value):
        raise UserError(f"A run stores its keys, and {repr(value)[:80]} is neither plain data nor a function.")
    return convert_code(value)
