"""Swaps: the team as it is deployed, with an agent's start or a teacher in that agent's place."""

import logging
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from pathlib import Path

from dice.data.stream import Row
from dice.errors import UserError, first_line
from dice.evaluation.blaming.trials import Player, Trial
from dice.runs.folder import RunFolder
from dice.runs.journal import Record
from dice.team.roster import Roster, with_adapters
from dice.team.settings import TeamSettings
from dice.team.storage.saved import STORED_MODEL, SavedTeam, is_team, read_team, run_of

logger = logging.getLogger(__name__)

EVERYONE = "*"  # in place of an agent's name, which cannot be this


@dataclass(frozen=True)
class StandIn:
    """A team that can answer for some `agents`."""

    team: Roster
    agents: Sequence[str]

    @property
    def swaps(self) -> dict[str, Sequence[str]]:
        """Each agent alone, and all together, since two that both fail hide each other's gain."""
        alone: dict[str, Sequence[str]] = {name: [name] for name in self.agents}
        return alone | ({EVERYONE: self.agents} if len(alone) > 1 else {})


def swap_rollouts(
    player: Player, stand_ins: Mapping[str, StandIn], rows: Sequence[Row], seeds: Sequence[int]
) -> list[Record]:
    """Each row's reward, and that under each swap. An agent that stays gives the same reply to the same call."""
    bases = player.play([Trial(row, seed, explores=False) for row, seed in zip(rows, seeds, strict=True)])
    records: list[Record] = [{"reward": base.reward, "failed": bool(base.failure)} for base in bases]
    wanted, trials = [], []
    for record, row, seed, base in zip(records, rows, seeds, bases, strict=True):
        for kind, stand_in in stand_ins.items():
            for name, agents in stand_in.swaps.items():
                kept = {place: reply for place, reply in base.replies.items() if reply.calls[0].agent not in agents}
                wanted.append((record.setdefault(kind, {}), name))
                trials.append(Trial(row, seed, kept, dict.fromkeys(agents, stand_in.team), explores=False))
    for (rewards, name), outcome in zip(wanted, player.play(trials), strict=True):
        rewards[name] = outcome.reward
    return records


def start_of(team: Roster, saved: SavedTeam) -> StandIn | None:
    """The team as its run found it. Without the run's recipe, that is taken to be the base model."""
    config = RunFolder(run_of(saved.folder)).read_config()
    is_training_run = "max_steps" in config
    if team.decision_layer and (config.get("method") == "dice-pc" or not saved.adapters):
        start = copy(team)
        start.decision_layer = None
        return StandIn(start, [agent.name for agent in team.agents])
    trained = {agent.name for agent in saved.settings.trained_agents}
    names = [agent.name for agent in team.agents if agent.name in trained and agent.name in saved.adapters]
    if not names:
        return None
    try:
        return StandIn(with_adapters(team, _warm_starts(config, saved) if is_training_run else {}), names)
    except UserError as error:
        logger.warning("What training gained is left out, as its start cannot be loaded. (%s)", first_line(error))
        return None


def _warm_starts(config: Record, saved: SavedTeam) -> dict[str, str | Path]:
    """The adapters that a run's agents began with: their own, or those of the team that was its `model`."""
    agents = TeamSettings(agents=config.get("agents") or []).agents
    starts: dict[str, str | Path] = {agent.name: agent.adapter for agent in agents if agent.adapter}
    model = str(config.get("model") or "")
    if model and is_team(model):
        earlier = read_team(model)
        starts |= {name: earlier.folder / "agents" / owner.name for name, owner in earlier.owners.items()}
    elif model and not (Path(model).expanduser().is_dir() or _names_base(model, saved)):
        raise UserError(f"The run began with {model}, which is not found from this folder.")
    return starts


def _names_base(model: str, saved: SavedTeam) -> bool:
    """Whether it stands for the base model, which the team can load wherever that name leads now."""
    names = [str(saved.record["base_model"]), str(saved.origin.get("made_from")), STORED_MODEL]
    is_adapter = bool(saved.origin.get("start"))
    return is_adapter or Path(model.partition("@")[0]).name in [Path(name).name for name in names]
