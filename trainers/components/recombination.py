"""`recombined_credit`: an answer is credited with its mean reward beside its teammates' other samples."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass

from dice.team.episode import Episode
from dice.team.rollout import forgiving
from dice.team.tasks.base import Task
from dice.team.tasks.dataset import DatasetTask
from dice.team.tasks.program import ProgramTask
from dice.team.tasks.program_replay import ReplayCounts, Replayer
from dice.team.tasks.replay import recombine_steps
from dice.team.tasks.sampled_game import recombine
from dice.team.team import Team
from dice.trainers.base_config import TrainingConfig
from dice.trainers.runtime.distributed import Distributed

logger = logging.getLogger(__name__)

_FEWEST_TO_HALVE = 4  # rollouts of a prompt; two must be left to compare
_UNREPEATABLE = (
    "The program does not repeat itself: given the same replies, it made other calls or ended differently. Such "
    "prompts get plain credit, and the metric `replay/unrepeatable` counts them. For recombined_credit, take the "
    "time and all random draws from the row."
)


@dataclass
class Recombination:
    """Every process holds the same."""

    # Most of the last step's swaps led to calls that nobody had made, as when a model merges its workers' replies.
    buys_calls: bool = False
    has_warned: bool = False

    def rollouts(self, args: TrainingConfig) -> int:
        """How many to play for each prompt. The calls of the rest are bought in replays."""
        halves = args.recombined_credit and self.buys_calls and args.num_generations >= _FEWEST_TO_HALVE
        return args.num_generations // 2 if halves else args.num_generations

    def apply(
        self,
        team: Team,
        task: Task,
        episodes: Sequence[Episode],
        seeds: Sequence[int],
        args: TrainingConfig,
        distributed: Distributed,
    ) -> dict[str, float]:
        """Change the credit in this process's `episodes`. Returns the metrics of all processes."""
        whole, limit = [episode for episode in episodes if not episode.overflow], args.max_game_outcomes
        if isinstance(task, ProgramTask):
            replayer = Replayer(forgiving(team), task, args.sampling, args.learners, limit, args.num_generations)
            return self._note(distributed.gather(replayer.recombine(episodes, seeds)), distributed.is_main)
        if isinstance(task, DatasetTask):
            recombine(team, task, whole, limit, seeds)
        else:
            recombine_steps(whole, args.learners, args.discount, limit, seeds, distributed.gather)
        return {}

    def _note(self, parts: Sequence[ReplayCounts], warns: bool) -> dict[str, float]:
        counts = ReplayCounts(*map(sum, zip(*map(astuple, parts), strict=True)))
        if counts.swaps:
            self.buys_calls = 2 * counts.affordable > counts.swaps
        if counts.unrepeatable and not self.has_warned:
            self.has_warned = True
            if warns:
                logger.warning(_UNREPEATABLE)
        return {f"replay/{name}": count for name, count in asdict(counts).items()}
