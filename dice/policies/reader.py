"""From a recipe's keys to its policies: a list, a grid, or every listed policy at every point of a grid."""

import logging
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import product
from typing import Any

from dice.baselines import BASELINES
from dice.baselines.base import Baseline, SoloBaseline
from dice.baselines.teams import RolePlay
from dice.baselines.thinking import Direct
from dice.engine.settings import Server
from dice.errors import UserError, about, check_keys, suggest
from dice.options import Options, keys_of, pick
from dice.policies.policy import TEAM_KEYS, Entry, Policy
from dice.runs.identity import code_name
from dice.tasks.programs import NamedProgram
from dice.team.settings import Agent, TeamSettings, Texts
from dice.team.storage.saved import SavedTeam, read_team
from dice.team.storage.starts import keep_trained

logger = logging.getLogger(__name__)

SCRIPTS = ("scripted", "random")
_KINDS = ("baseline", "team", "seats")
_CAST = {"agents", "num_agents"}
TASK_KEYS = ("prompt_template", "choices", "max_episode_steps")
_SAMPLING_TEMPERATURE = 0.7
_MOST_POLICIES = 256
_LONGEST_LABEL = 24  # a longer value of a grid is named by its place


@dataclass(kw_only=True)
class SharedKeys(Options):
    """Keys of a policy that, like team settings, may stand at the top of a recipe and then hold for all."""

    model: str | Server | None = None
    """A hub id, a folder or a server. A saved team has its own."""
    baseline: str | None = None
    """A method of prompting, or a scripted player (docs/reference/policies.md#baselines)."""
    team: str | None = None
    """A saved team or a checkpoint, by its folder or hub id."""
    system_prompt: str | None = None
    """Text that stands before each agent's role."""
    guardrail: str | None = None
    """Text that stands between the system prompt and each agent's role."""


@dataclass(kw_only=True)
class PolicyKeys(SharedKeys):
    """The keys of a policy that are neither team settings nor a baseline's."""

    name: str
    """The policy's name. By default it is the baseline, the team's folder, the seats, the program, or else its
    place in the list."""
    seats: Texts = field(default_factory=list)
    """The policies or baselines that play an environment together, each with its own settings
    (docs/reference/policies.md#cross-play). In a grid, a seat gets the named policy at the same point."""
    program: NamedProgram | None = None
    """Its own program, in place of the recipe's. With `null` it answers a row's prompt without one."""
    program_options: dict[str, Any] = field(default_factory=dict)
    """Keywords for its program. For the recipe's program, they are added to the recipe's."""


def read_policies(
    listed: Sequence[str | Entry],
    grid: Mapping[str, Any],
    shared: Entry,
    task: Entry | None = None,
    is_game: bool = False,
    for_eval: bool = False,
) -> list[Policy]:
    """A policy's own keys come before the `shared` ones, and those before the team settings of the `task`.

    Stored runs depend on three ways in which `for_eval` differs. Equal policies are not merged, a baseline's name
    is enough to choose it, and a task sets only the prompts, the choices and the length of a saved team's episodes.
    """
    entries = _at_each_point(
        [_named(each, number, for_eval, listed) for number, each in enumerate(listed, 1)], grid
    )
    if shared.get("program") and all(_is_only_direct(shared | entry, entry) for entry in entries):
        # The program can only be meant for these, and in earlier releases it called their one agent by this name.
        entries = [entry | {"agents": [{"name": "model"}]} for entry in entries]
    reader = PolicyReader({entry["name"]: entry for entry in entries}, shared, task or {}, is_game, for_eval)
    distinct: dict[int | str, Policy] = {}
    for number, policy in enumerate(map(reader.read, entries)):
        # A fingerprint knows a program by its function's name alone.
        key = number if for_eval else f"{getattr(policy.model, 'url', '')}{policy.fingerprint()}{policy.program!r}"
        if (twin := distinct.setdefault(key, policy)) is not policy:
            logger.warning("Policy '%s' is the same as '%s', and is left out.", policy.name, twin.name)
    names = [policy.name for policy in distinct.values()]
    if twice := [name for name in names if names.count(name) > 1]:
        raise UserError(f"Two policies are called '{twice[0]}'. Give one another `name`.")
    return list(distinct.values())


@dataclass
class PolicyReader:
    entries: Mapping[str, Entry]  # by name, for seats
    shared: Entry
    task: Entry
    is_game: bool
    for_eval: bool

    def read(self, entry: Entry) -> Policy:
        with about(f"Policy '{entry['name']}'"):
            overruled = _KINDS if any(map(entry.get, _KINDS)) else ()
            given = {key: value for key, value in self.shared.items() if key not in overruled} | entry
            program, options = program_of(self.shared, entry)
            given |= {"program": program, "program_options": entry.get("program_options") or {}}
            keys = pick(PolicyKeys, given | {"model": entry.get("model") or self.shared.get("model")})
            kind = BASELINES.get(str(keys.baseline))
            if sum(map(bool, (keys.baseline, keys.team, keys.seats))) > 1:
                raise UserError("Give it only one of `baseline`, `team` and `seats`.")
            if keys.baseline and not kind and keys.baseline not in SCRIPTS:
                known = suggest(keys.baseline, [*BASELINES, *SCRIPTS])
                raise UserError(f"There is no such baseline. {known} A saved team is written `team: FOLDER`.")
            check_keys(entry, keys_of(PolicyKeys, TeamSettings, kind or PolicyKeys), "key", key_of_baselines)
            top, own = ({key: each[key] for key in TEAM_KEYS if key in each} for each in (self.shared, entry))
            written = {key: value for key, value in entry.items() if key != "name"}
            if keys.seats or keys.baseline in SCRIPTS:
                settings, seats = self._table(keys, top, own)
                return Policy(keys.name, written, keys.model, settings, seats=seats)

            baseline, saved = pick(kind, entry) if kind else None, read_team(keys.team) if keys.team else None
            model = _model((saved.base_model if saved and not entry.get("model") else None) or keys.model, baseline)
            if baseline:
                settings = self._of_baseline(baseline, top, own)
            else:
                settings = self._of_saved(saved, top, own) if saved else self._of_model(top, own)
            instructed = _instructed(settings, keys.system_prompt, keys.guardrail)
            if program and baseline and not isinstance(baseline, Direct):
                raise UserError("A baseline prompts in its own way, and so takes no `program`. Remove one of them.")
            if keys.program_options and not program:
                raise UserError("It has program_options but no program. Name one.")
            skips = bool(self.shared.get("program") and not program)
            return Policy(keys.name, written, model, instructed, baseline, saved, (), keys.program, options, skips)

    def _of_model(self, top: Entry, own: Entry) -> TeamSettings:
        given = _layered(self.task | top, own)
        alone: Entry = {} if any(map(given.get, _CAST)) else {"num_agents": 1, "coordinator": False}
        return TeamSettings(**alone | given)

    def _of_saved(self, saved: SavedTeam, top: Entry, own: Entry) -> TeamSettings:
        task = {key: value for key, value in self.task.items() if key in TASK_KEYS or not self.for_eval}
        given = _layered(_without_cast(task | top), own)
        if saved.record.get("custom_aggregation") and "aggregation" not in given:
            raise UserError("This team's aggregation was a function, which is not stored. Give an `aggregation`.")
        settings = TeamSettings(**asdict(saved.settings) | given)
        return replace(settings, agents=keep_trained(settings.agents, saved.owners))

    def _of_baseline(self, baseline: Baseline, top: Entry, own: Entry) -> TeamSettings:
        if baseline.is_oracle and self.is_game:
            raise UserError("An environment cannot grade a move before it is made. Set `verifier: self_check`.")
        warmth = {
            "temperature": _SAMPLING_TEMPERATURE,
            "answer_temperature": _SAMPLING_TEMPERATURE * baseline.samples,
        }
        settings = TeamSettings(**_layered(warmth, self.task, top, baseline.team_settings, own))
        if baseline.samples and isinstance(baseline, SoloBaseline) and not settings.answer_temperature:
            raise UserError("At temperature 0 all its samples are the same. Give it a `temperature` above 0.")
        if isinstance(baseline, RolePlay):
            return replace(settings, agents=baseline.cast(settings.members))
        if not isinstance(baseline, SoloBaseline) or self.is_game:
            return settings
        if own.keys() & _CAST and len(settings.members) > 1:
            raise UserError("This baseline is one model. For several agents, use `baseline: fixed_team`.")
        alone = settings.members[0] if "agents" in own else Agent("model")
        knowing_all = replace(alone, private_columns=list(dict.fromkeys(settings.private_columns)))
        return replace(settings, num_agents=None, agents=[knowing_all])

    def _table(self, keys: PolicyKeys, top: Entry, own: Entry) -> tuple[TeamSettings, Sequence[Policy | str]]:
        if not self.is_game:
            raise UserError("Seats and scripted players are for environments, and this task is not one.")
        if keys.baseline:
            settings = TeamSettings(**_layered(self.task, top, own, {"protocol": "one_shot"}))
            return settings, [keys.baseline] * len(settings.members)
        seated = {name: self._seat(name, len(keys.seats)) for name in keys.seats}
        seats = [seated[name] for name in keys.seats]
        first = next((seat for seat in seats if isinstance(seat, Policy)), None)
        settings = TeamSettings(**_layered(*([asdict(first.settings)] if first else [self.task, top]), own))
        agents = settings.members if len(settings.members) == len(seats) else []
        protocol = settings.protocol if len(seated) == 1 else "one_shot"
        return replace(settings, agents=agents, num_agents=len(seats), protocol=protocol), seats

    def _seat(self, name: str, count: int) -> Policy | str:
        if name not in (known := [*self.entries, *BASELINES, *SCRIPTS]):
            raise UserError(f"A seat names '{name}', which is no policy and no baseline. {suggest(name, known)}")
        entry = self.entries.get(name, {"name": name, "baseline": name})
        if entry.get("seats"):
            raise UserError(f"'{name}' has seats itself, so it cannot take one.")
        if entry.get("baseline") in SCRIPTS:
            return str(entry["baseline"])
        policy = self.read(entry)
        if len(policy.settings.members) < count:
            raise UserError(f"There are {count} seats, and '{name}' has fewer agents. Seat i is its agent i.")
        return policy


def _is_only_direct(keys: Entry, own: Entry) -> bool:
    return keys.get("baseline") == "direct" and not (keys.keys() & {*_CAST, "team"} or "program" in own)


def program_of(shared: Entry, entry: Entry) -> tuple[Any, Entry]:
    """A policy's program and its options. A baseline answers without the recipe's, to be compared with it."""
    own_options = entry.get("program_options") or {}
    if not isinstance(own_options, Mapping):
        raise UserError("program_options must be a mapping from names to values.")
    if "program" in entry:
        return entry["program"], dict(own_options)
    baseline = entry.get("baseline") or (None if entry.get("team") else shared.get("baseline"))
    if baseline and not (baseline == "direct" and entry.keys() & _CAST):  # this one names the program's agent
        return None, {}
    return shared.get("program"), (shared.get("program_options") or {}) | dict(own_options)


def key_of_baselines(key: str) -> str:
    owners = [name for name, kind in BASELINES.items() if key in keys_of(kind)]
    return f"It belongs in a policy whose baseline is {' or '.join(owners)}." if owners else ""


def _named(written: str | Entry, number: int, for_eval: bool, listed: Sequence[str | Entry]) -> Entry:
    """A name may stand for the baseline, and the baseline, the team or the seats for the name."""
    entry = {"baseline": written} if isinstance(written, str) else dict(written)
    name, seats = entry.get("name"), entry.get("seats")
    if name in (*BASELINES, *SCRIPTS) and not entry.keys() & _KINDS:
        if for_eval or entry.keys() - keys_of(PolicyKeys, TeamSettings):
            entry["baseline"] = name
        elif name != "direct":
            logger.warning("Policy '%s' only has a baseline's name. To follow it, add `baseline: %s`.", name, name)
    if seats and entry.keys() & {"system_prompt", "guardrail"}:
        raise UserError("A seat has the instructions of the policy that it names. Give them there.")
    if name in (None, ""):
        unnamed = [each for each in listed if isinstance(each, Mapping) and not each.get("name")]
        folder = team_name(entry.get("team"), [each.get("team") for each in unnamed])
        program = _program_name(entry.get("program"), [each.get("program") for each in unnamed])
        table = " + ".join(map(str, seats)) if isinstance(seats, list) else ""
        name = entry.get("baseline") or " / ".join(filter(None, [folder, program])) or table or f"policy {number}"
    return entry | {"name": str(name)}


def _program_name(program: Any, others: Sequence[Any]) -> str:
    """With its file, if another program's function has the same name."""
    if not program:
        return ""
    is_taken = any(other and other != program and code_name(other) == code_name(program) for other in others)
    return team_name(program, others) if is_taken and isinstance(program, str) else code_name(program)


def team_name(team: Any, others: Sequence[Any]) -> str:
    """The shortest end of its path that none of the `others` has, such as `first-run/step-000050`."""

    def parts_of(path: Any) -> list[str]:
        *parents, last = str(path or "").replace("\\", "/").rstrip("/").split("/")
        return [*(part for part in parents if part != "checkpoints"), last]

    own = parts_of(team)
    rivals = [parts for parts in map(parts_of, others) if parts != own]
    size = next((n for n in range(1, len(own)) if all(parts[-n:] != own[-n:] for parts in rivals)), len(own))
    return "/".join(own[-size:])


def _at_each_point(listed: Sequence[Entry], grid: Mapping[str, Any]) -> list[Entry]:
    axes = [_axis(key, values) for key, values in grid.items()]
    if (count := max(len(listed), 1) * math.prod(map(len, axes))) > _MOST_POLICIES:
        raise UserError(f"The recipe makes {count:,} policies, and the limit is {_MOST_POLICIES}.")
    names, entries = [entry["name"] for entry in listed], []
    for entry, *point in product(listed or [{}], *axes):
        if both := entry.keys() & grid.keys():
            raise UserError(f"Both the grid and policy '{entry['name']}' set '{min(both)}'. Keep one.")
        labels = [label for label, _ in point]
        made = entry | {key: value for key, (_, value) in zip(grid, point, strict=True)}
        if labels and isinstance(seats := entry.get("seats"), list):  # its players stand at the same point
            if unlisted := [seat for seat in seats if seat not in (*names, *SCRIPTS)]:
                raise UserError(f"With a grid, a seat must name a listed policy, and '{unlisted[0]}' is not one.")
            made["seats"] = [" / ".join([seat, *labels]) if seat in names else seat for seat in seats]
        entries.append(made | {"name": " / ".join([entry["name"], *labels] if entry else labels)})
    return entries


def _axis(key: str, values: Any) -> list[tuple[str, Any]]:
    """Each value's label, and the value."""
    if not values or not isinstance(values, list | dict):
        raise UserError(f"'grid.{key}' must be a list of values, or a mapping from names to values.")
    if isinstance(values, dict):
        return [(str(label), value) for label, value in values.items()]
    if key == "program":  # a function's own text holds its address, which a resumed run would not know
        return [(_program_name(value, values) or "no program", value) for value in values]
    are_short = all(len(str(value)) <= _LONGEST_LABEL for value in values)
    return [(f"{key}={value}" if are_short else f"{key} {i}", value) for i, value in enumerate(values, 1)]


def _model(model: str | Server | None, baseline: Baseline | None) -> str | Server:
    if not model:
        raise UserError("It has no model. Give `model` in the policy or at the top of the recipe.")
    if isinstance(model, str) and os.path.isfile(f"{model}/team.json"):  # noqa: PTH113 (Path's raises on long names)
        raise UserError(f"{model} holds a team. Name it with `team`, not with `model`.")
    if isinstance(model, Server) and getattr(baseline, "verifier", None) == "likelihood":
        return replace(model, extra_body={"logprobs": True if model.chat else 1, **model.extra_body})
    return model


def _instructed(settings: TeamSettings, *texts: str | None) -> TeamSettings:
    agents = [replace(agent, role="\n\n".join(filter(None, [*texts, agent.role]))) for agent in settings.members]
    return replace(settings, agents=agents) if any(texts) else settings


def _layered(*layers: Entry) -> Entry:
    """Later layers win. A layer's `temperature` is also that of its answers, unless it says otherwise."""
    values: Entry = {}
    for layer in layers:
        if layer.keys() & _CAST:
            values = _without_cast(values)
        values |= {"answer_temperature": layer["temperature"], **layer} if "temperature" in layer else layer
    return values


def _without_cast(entry: Entry) -> Entry:
    return {key: value for key, value in entry.items() if key not in _CAST}
