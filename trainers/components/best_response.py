"""The best response among sampled answers: how far DICE-FT is from it, and how well an update heads there."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers import TrainerState

from dice.control.convergence import WINDOW
from dice.engine.group import EngineGroup
from dice.equilibrium.mirror import StateUpdate, mirror_diagnostics
from dice.equilibrium.responses import regularised_gap
from dice.trainers.components.actor import Terms
from dice.trainers.components.batch import Batch
from dice.trainers.components.blend import Blend
from dice.trainers.components.critics import Values
from dice.trainers.components.part import Part
from dice.trainers.components.safeguard import Safeguard
from dice.trainers.components.snapshot import Snapshot
from dice.trainers.dice_ft_config import DiceFTConfig

logger = logging.getLogger(__name__)

_COVERAGE = 0.8  # the share of turns that must have another answer to be compared with


class BestResponseStop(Part):
    """Ends the run at `target_gap`. Noise can only raise a gap, so it delays the stop and never brings it on.

    An agent's options are the distinct answers that it gave to one prompt, each valued at its mean return. So the
    gap costs no pass through the model, and does not see an answer that was never sampled.
    """

    def __init__(self, args: DiceFTConfig, blend: Blend, safeguard: Safeguard, stop: Callable[[str], None]):
        self.args, self._blend, self._safeguard, self._stop = args, blend, safeguard, stop
        self.gaps: list[float] = []  # of the latest steps
        self._has_warned = False

    def before_update(self, batch: Batch, terms: Terms, values: Values) -> dict[str, float]:
        if self.args.target_gap is None:
            return {}
        alpha, costs = _regulariser(batch, self._blend.lasting(batch, terms, values), self.args)
        states = sampled_states(batch, alpha, costs)
        turns = float(batch.distributed.sum(batch.rewarded.sum()))
        if sum(state.weight for state in states) < max(_COVERAGE * turns, 1):
            if not self._has_warned and batch.distributed.is_main:
                logger.warning("target_gap cannot be checked: most prompts were answered only once in this step.")
            self.gaps, self._has_warned = [], True
            return {}

        gaps = {"abr": _mean_gap(sampled_states(batch, 0 * alpha, 0 * costs)), "regularised_gap": _mean_gap(states)}
        self.gaps = [*self.gaps, gaps[self.args.stop_metric]][-WINDOW:]
        is_close = len(self.gaps) == WINDOW and fmean(self.gaps) < self.args.target_gap
        # With no signal yet, answers that all fail alike would pass for best responses.
        if is_close and self._safeguard.evidence.is_found:
            self._stop(
                f"Over {WINDOW} steps, the best response among sampled answers gained only {fmean(self.gaps):.2g}."
            )
        return gaps

    def state(self) -> tuple[dict[str, Snapshot], dict[str, Any]]:
        return {}, {"gaps": self.gaps}

    def load_state(self, tensors: dict[str, Snapshot], record: dict[str, Any]) -> None:
        self.gaps = record.get("gaps", [])


class MirrorDiagnostics(Part):
    """Every `mirror_steps`, compares the update with the exact mirror step, on rollouts that it does not see.

    `play_held_out` gives such rollouts, and the terms that they would be trained with.
    """

    def __init__(
        self,
        args: DiceFTConfig,
        state: TrainerState,
        adapters: EngineGroup,
        play_held_out: Callable[[], tuple[Batch, Terms]],
    ):
        self.args, self._progress, self._adapters, self._play_held_out = args, state, adapters, play_held_out
        self._held_out: tuple[Batch, Terms] | None = None

    def before_update(self, batch: Batch, terms: Terms, values: Values) -> dict[str, float]:
        every = self.args.mirror_steps
        self._held_out = self._play_held_out() if every and self._progress.global_step % every == 0 else None
        return {}

    def after_update(self, batch: Batch, terms: Terms, values: Values) -> dict[str, float]:
        if self._held_out is None:
            return {}
        (held_out, own_terms), self._held_out = self._held_out, None
        before = held_out.scored
        shifts = self._adapters.score(before.completions).scores.logprobs - before.scores.logprobs
        states = sampled_states(held_out, *_regulariser(held_out, own_terms, self.args), shifts)
        return {f"mirror/{name}": value for name, value in mirror_diagnostics(states).items()}


def _regulariser(batch: Batch, terms: Terms, args: DiceFTConfig) -> tuple[Tensor, Tensor]:
    """[decisions] Its whole weight, and what it takes from the return for each decision as it was made."""
    scored, weight = batch.scored, terms.alpha + terms.entropy_bonus
    prior = terms.alpha * scored.reference_logprobs if args.regularizer == "reference" else 0
    return weight, weight * scored.scores.logprobs - prior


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
        state = agent, hash((first.span.prompt[: first.prompt_tokens], first.options))  # without a pick's thought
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


def _mean_gap(states: Sequence[StateUpdate]) -> float:
    gaps = [float(regularised_gap(*map(torch.tensor, (state.old, state.q, state.alpha)))) for state in states]
    return float(np.average(gaps, weights=[state.weight for state in states]))
