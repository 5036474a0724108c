"""Reading stability during training: the sampled game, temperatures that follow it, and the best-response gap."""

import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean

import numpy as np
import torch
from torch import Tensor

from dice.control.convergence import WINDOW
from dice.equilibrium.mirror import StateUpdate
from dice.equilibrium.responses import regularised_gap
from dice.evaluation.stability import Reading, pool, read_game
from dice.team.episode import Episode
from dice.team.tasks.dataset import DatasetTask
from dice.team.tasks.sampled_game import sampled_games
from dice.team.team import Team
from dice.trainers.base_config import EquilibriumConfig, TrainingConfig
from dice.trainers.components.batch import Batch
from dice.trainers.runtime.distributed import Distributed

logger = logging.getLogger(__name__)

_COVERAGE = 0.8  # the share of turns that must have another answer to be compared with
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


def sampled_states(batch: Batch, alpha: Tensor, costs: Tensor, shifts: Tensor | None = None) -> list[StateUpdate]:
    """The prompts that an agent answered more than once, on all processes. Its distinct answers are the actions.

    Args:
        batch: The rollouts.
        alpha: [decisions] The temperatures.
        costs: [decisions] What the regulariser takes from the return for each decision, as it was made.
        shifts: [decisions] How much an update has since raised each log-probability.
    """
    columns = torch.stack([alpha, costs, torch.zeros_like(costs) if shifts is None else shifts], 1)
    sums = columns.new_zeros(len(batch.turns), 3).index_add(0, batch.owner, columns)
    sums[:, 0] /= batch.lengths
    mine = []
    for turn, agent, (own_alpha, cost, shift) in zip(
        batch.turns, batch.agents.tolist(), sums.tolist(), strict=True
    ):
        first, answer = turn.completions[0], hash(tuple(each.span.tokens for each in turn.completions))
        state = agent, hash((first.span.prompt, first.options))
        if not math.isnan(turn.credit):
            mine.append((state, answer, own_alpha, turn.credit - cost, shift))

    seen: dict[tuple[int, int], dict[int, list[list[float]]]] = defaultdict(lambda: defaultdict(list))
    for state, answer, *figures in (row for part in batch.distributed.gather(mine) for row in part):
        seen[state][answer].append(figures)
    states = []
    for answers in seen.values():
        counts = np.array([len(samples) for samples in answers.values()])
        if counts.sum() > 1:
            alphas, returns, moves = np.array([np.mean(samples, 0) for samples in answers.values()]).T
            old, new = counts / counts.sum(), counts * np.exp(moves - moves.max())
            # The policy is its own logit response just where all answers have the same regularised return.
            q = returns + (old @ alphas) * np.log(old)
            states.append(StateUpdate(old, new / new.sum(), q, float(old @ alphas), float(counts.sum())))
    return states


@dataclass
class BestResponseStop:
    """Noise in the returns can only raise a gap, so it delays the stop and never brings it on."""

    gaps: list[float] = field(default_factory=list)  # of the latest steps
    has_warned: bool = False

    def observe(self, batch: Batch, alpha: Tensor, costs: Tensor) -> dict[str, float]:
        """The metrics of a batch. The arguments are those of `sampled_states`."""
        states = sampled_states(batch, alpha, costs)
        turns = float(batch.distributed.sum(batch.rewarded.sum()))
        if sum(state.weight for state in states) < max(_COVERAGE * turns, 1):
            if not self.has_warned and batch.distributed.is_main:
                logger.warning("target_gap cannot be checked: most prompts were answered only once in this step.")
            self.gaps, self.has_warned = [], True
            return {}
        gap = _mean_gap(states)
        self.gaps = [*self.gaps, gap][-WINDOW:]
        return {"abr": _mean_gap(sampled_states(batch, 0 * alpha, 0 * costs)), "regularised_gap": gap}

    def reason(self, target: float) -> str | None:
        if len(self.gaps) < WINDOW or fmean(self.gaps) >= target:
            return None
        return f"Over {WINDOW} steps, the best response among sampled answers gained only {fmean(self.gaps):.2g}."


def _mean_gap(states: Sequence[StateUpdate]) -> float:
    gaps = [float(regularised_gap(*map(torch.tensor, (state.old, state.q, state.alpha)))) for state in states]
    return float(np.average(gaps, weights=[state.weight for state in states]))
