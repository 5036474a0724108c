"""Reading stability during training: the sampled game, and temperatures that follow it.

A vote of N agents that is scored 0 or 1 has a coupling of about (N − 1) / 4, far above any α at which a team still
learns. Where the reference follows the agents, the entropy bonus stands in for α, and that is 0 on free text.
"""

import math
from collections.abc import Sequence

from dice.evaluation.stability import Reading, pool, read_game
from dice.team.episode import Episode
from dice.team.tasks.dataset import DatasetTask
from dice.team.tasks.sampled_game import sampled_games
from dice.team.team import Team
from dice.trainers.base_config import EquilibriumConfig, TrainingConfig
from dice.trainers.runtime.distributed import Distributed

_HEADROOM = 0.01  # the margin that adaptive temperatures aim for


def is_due(args: TrainingConfig, steps_done: int) -> bool:
    if not (
        args.stability_steps
        and args.answers_are_independent
        and len(args.learners) > 1
        and args.num_generations > 1
    ):
        return False
    return steps_done % args.stability_steps == 0


def read_stability(
    team: Team,
    task: DatasetTask,
    episodes: Sequence[Episode],
    alphas: Sequence[float],
    args: TrainingConfig,
    distributed: Distributed,
) -> Reading:
    hierarchy = None
    if isinstance(args, EquilibriumConfig) and len(args.cluster_members) > 1:
        hierarchy = args.cluster_members, args.gate_temperature
    mine = [read_game(game, alphas, hierarchy) for game in sampled_games(team, task, episodes, args.learners)]
    return pool([reading for part in distributed.gather(mine) for reading in part])


def next_floor(floor: float, reading: Reading, args: TrainingConfig) -> float:
    """The least temperature from now on: just above the coupling, up to the cap."""
    cap = args.max_adaptive_alpha if isinstance(args, EquilibriumConfig) else None
    if not cap:
        return 0.0
    coupling = reading["coupling"]
    return floor if math.isnan(coupling) else min(cap, coupling + _HEADROOM)
