"""The interface that datasets, environments and programs share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

from dice.engine.scheduler import scheduling
from dice.seeds import derive_seed
from dice.tasks.rewards import Rewards
from dice.team.episode import Episode
from dice.team.prompts import Scene
from dice.team.roster import Roster
from dice.team.settings import TeamSampling, TeamSettings


class Task(ABC):
    """It gives each episode its calls, and then its rewards."""

    rewards: Rewards | None  # the functions that score its answers, if any do
    is_one_step = False  # each agent answers once, and the reward functions score those answers
    has_ready_prompts = False  # a row says all that the agents are first shown
    reads_rows_as_given = False  # it has no use for a prompt or an answer that is found in the data
    has_fixed_batches = True  # which calls share a batch does not depend on timing

    @abstractmethod
    def play(self, team: Roster, episodes: Sequence[Episode], seeds: Sequence[int], sampling: TeamSampling) -> None:
        """Fill in the `episodes`, all side by side. The rollouts of a row have the same seed."""

    def check(self, row: Mapping[str, Any], settings: TeamSettings, try_rewards: bool = False) -> None:  # noqa: B027
        """Refuse a row that cannot be played or scored. `try_rewards` allows running the user's code on it."""


class SceneTask(Task):
    """A task in which the team acts by its own protocol, in steps."""

    def play(self, team: Roster, episodes: Sequence[Episode], seeds: Sequence[int], sampling: TeamSampling) -> None:
        # Later steps go on from earlier ones. After a single step, the rewards have more use for that memory.
        with nullcontext() if self.is_one_step else scheduling():
            for number, scenes in enumerate(self.scenes(team, episodes, seeds)):
                now = [derive_seed(seeds[index], number) if number else seeds[index] for index in scenes]
                for index, step in zip(scenes, team.act(list(scenes.values()), now, sampling), strict=True):
                    step.scene = scenes[index]
                    episodes[index].add(step)
        for episode in episodes:
            overflows = (each.overflow for step in episode.steps for each in step.completions)
            episode.overflow = next(filter(None, overflows), None)

    @abstractmethod
    def scenes(self, team: Roster, episodes: Sequence[Episode], seeds: Sequence[int]) -> Iterator[dict[int, Scene]]:
        """Yield the scenes of the episodes that go on, by index. On resuming, score each one's new step."""
