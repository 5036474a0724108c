"""One process's share of the rollouts that a step plans."""

from dataclasses import dataclass

from accelerate.utils import set_seed

from dice.data.stream import Row, RowStream
from dice.seeds import derive_seed
from dice.team.episode import Episode
from dice.team.rollout import roll_out
from dice.team.roster import Roster
from dice.team.settings import TeamSampling
from dice.team.tasks.base import Task
from dice.trainers.runtime.distributed import Distributed

Plan = list[tuple[int, int]]  # a step's prompts: each one's position in the data, and its number of rollouts


@dataclass(frozen=True)
class Draw:
    """It needs no other process to be played. The lists have an entry for each of this process's prompts."""

    plan: Plan
    step: int
    rows: list[Row]
    counts: list[int]
    seeds: list[int]

    @classmethod
    def begin(cls, plan: Plan, step: int, data: RowStream, seed: int, distributed: Distributed) -> "Draw":
        """This also seeds the global generators, for rewards that draw numbers."""
        set_seed(derive_seed(seed, step, distributed.index) % 2**32)
        mine = distributed.share(plan)
        seeds = [derive_seed(seed, step, position) for position, _ in mine]
        return cls(plan, step, [data[position] for position, _ in mine], [count for _, count in mine], seeds)

    def play(self, team: Roster, task: Task, sampling: TeamSampling) -> list[Episode]:
        return roll_out(team, task, self.rows, self.counts, self.seeds, sampling)
