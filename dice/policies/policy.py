"""A policy, which is one way to answer a task, and the fingerprint by which a resumed run knows it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from hashlib import blake2b, file_digest
from pathlib import Path
from typing import Any

from dice.baselines import BASELINES
from dice.baselines.base import Baseline, SoloBaseline
from dice.baselines.thinking import Direct
from dice.engine.settings import Server
from dice.options import Options, keys_of
from dice.runs.identity import code_name
from dice.runs.storage import to_json
from dice.tasks.programs import NamedProgram
from dice.team.settings import Agent, TeamSettings
from dice.team.storage.saved import SavedTeam

Entry = dict[str, Any]

TEAM_KEYS = keys_of(TeamSettings)
# A run that ran out of memory may change these.
_MEMORY_KEYS = (
    "micro_batch_tokens",
    "generation_batch_tokens",
    "generation_batch_rows",
    "compile_decoding",
    "max_concurrent_rollouts",
)
_ALWAYS_COUNTED = {  # stored fingerprints hold these even at their defaults
    Agent: ("name", "role", "private_columns", "model"),
    Server: ("url", "model", "api_key_env", "chat", "max_concurrency", "timeout", "max_retries", "extra_body"),
}


@dataclass(frozen=True)
class Policy:
    """A model with its settings. It may follow a `baseline`, be a `saved` team, or be `seats` at one table.

    A seat holds a policy, or the name of a scripted player.
    """

    name: str
    entry: Entry  # its own keys as they were written
    model: str | Server | None
    settings: TeamSettings
    baseline: Baseline | None = None
    saved: SavedTeam | None = None
    seats: Sequence["Policy | str"] = ()
    program: NamedProgram | None = None  # its own, or else the recipe's
    program_options: Entry = field(default_factory=dict)
    skips_program: bool = False  # the recipe has one, and it answers without

    @property
    def is_oracle(self) -> bool:
        return bool(self.baseline and self.baseline.is_oracle)

    @property
    def can_be_saved(self) -> bool:
        """A team's folder holds settings and weights, but no method of prompting and no other team."""
        if isinstance(self.baseline, SoloBaseline):
            return isinstance(self.baseline, Direct) and len(self.settings.members) == 1
        return not self.seats

    @property
    def players(self) -> list["Policy"]:
        """Itself, and the policies in its seats."""
        return [each for each in (self, *self.seats) if isinstance(each, Policy)]

    @property
    def dial(self) -> str | None:
        """The key that a token budget sets: the baseline's, unless the recipe fixes it."""
        return self.baseline.dial if self.baseline and self.baseline.dial not in self.entry else None

    def turned(self, value: int) -> "Policy":
        assert self.baseline and self.dial
        change: Entry = {self.dial: value}
        if self.dial in TEAM_KEYS:
            return replace(self, entry=self.entry | change, settings=replace(self.settings, **change))
        return replace(self, entry=self.entry | change, baseline=replace(self.baseline, **change))

    def fingerprint(self, short: bool = False) -> str:
        """Of all that decides its answers. A server may move to another address.

        Selections store the `short` form, which leaves out a baseline and seats that are not there.
        """
        model = self.model.identity if isinstance(self.model, Server) else self.model
        baseline = [
            [name, _changed(self.baseline)] for name, kind in BASELINES.items() if kind is type(self.baseline)
        ]
        seats = [seat if isinstance(seat, str) else seat.fingerprint() for seat in self.seats]
        method: list[Any] = [] if short and not (baseline or seats) else [baseline[0] if baseline else None, seats]
        # The recipe's program and its options are in the run's identity.
        if self.skips_program or self.entry.keys() & {"program", "program_options"}:
            method += [self.program and code_name(self.program), repr(self.program_options)]
        digest = blake2b(to_json([model, _changed(self.settings), *method]).encode(), digest_size=8)
        for path in self._weight_files():
            with path.open("rb") as file:
                digest.update(file_digest(file, "blake2b").digest())
        return digest.hexdigest()

    def _weight_files(self) -> Iterator[Path]:
        """Those that training again would replace under the same name."""
        if self.saved:
            yield from sorted(self.saved.folder.glob("*.safetensors"))
            yield from sorted(self.saved.folder.glob("agents/*/*.safetensors"))
        for agent in self.settings.agents:
            if agent.adapter:
                yield from sorted(Path(agent.adapter).expanduser().glob("adapter_model.*"))


@dataclass(frozen=True)
class Answer:
    """What a policy made of one row."""

    text: str
    candidates: Sequence[str] = ()
    token_ids: Sequence[int] = ()
    prompt_tokens: int = 0
    completion_tokens: int = 0
    reward: float | None = None  # an environment's, or that of a run with programs


def _changed(value: Any) -> Any:
    """Settings as plain data. Defaults are left out, so that a new setting changes no fingerprint."""
    if isinstance(value, list):
        return list(map(_changed, value))
    if not isinstance(value, Options):
        return value
    kind, always = type(value), _ALWAYS_COUNTED.get(type(value), ())
    default = kind(**{key: getattr(value, key) for key in always})
    keys = [key for key in keys_of(kind) if key in always or getattr(value, key) != getattr(default, key)]
    return {key: _changed(getattr(value, key)) for key in keys if key not in _MEMORY_KEYS}
