"""Rows in, scored episodes out."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

from dice.team.episode import Episode
from dice.team.roster import Roster
from dice.team.settings import TeamSampling
from dice.team.tasks.base import Task


def roll_out(
    team: Roster,
    task: Task,
    rows: Sequence[Mapping[str, Any]],
    rollouts: Sequence[int],
    seeds: Sequence[int],
    sampling: TeamSampling,
) -> list[Episode]:
    """Play each row its number of times, all episodes together. An episode's group is the index of its row."""
    episodes = [Episode(rows[group], group, []) for group, count in enumerate(rollouts) for _ in range(count)]
    task.play(team, episodes, [seeds[episode.group] for episode in episodes], sampling)
    return episodes


def forgiving(team: Roster) -> Roster:
    """The same team, for which a prompt that outgrows the model's context costs one reply and not the run."""
    other = copy(team)
    other.forgives_overflow = True
    return other
