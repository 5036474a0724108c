"""The Text-Hanabi study: frozen models play every pair of conventions, and learners then choose among these."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from dice.equilibrium.game import Temperatures
from dice.evaluation import dynamics
from dice.intervals import mean_interval
from dice.runs.journal import Journal
from dice.seeds import derive_seed
from dice.tasks.benchmarks.coordination.benchmark import HanabiBenchmark
from dice.tasks.benchmarks.coordination.hanabi_conventions import CONVENTIONS, ConventionHanabi
from dice.team.rollout import roll_out
from dice.team.tasks.environment import EnvironmentTask
from dice.team.team import Team


def play_deals(
    model: Any, settings: Mapping[str, Any], hanabi: HanabiBenchmark, deals: int, seed: int, journal: Journal
) -> np.ndarray:
    """[deal, the first player's convention, the second's]: the score, from 0 to 1."""
    scores = [record["scores"] for record in journal.records[:deals]]
    if len(scores) < deals:
        team = Team(model, **settings)
        team.forgives_overflow = True
        task = EnvironmentTask(partial(ConventionHanabi, hanabi.rules, hanabi.offers_choices))
        rows = [{"conventions": pair} for pair in product(CONVENTIONS, repeat=2)]
        for deal in tqdm(range(len(scores), deals), "Deals", deals, initial=len(scores), disable=None):
            seeds = [derive_seed(seed, "deal", deal)] * len(rows)
            episodes = roll_out(team, task, rows, [1] * len(rows), seeds, team.sampling_at(None))
            scores.append([episode.reward for episode in episodes])
            journal.append([{"deal": deal, "scores": scores[-1]}])
    return np.reshape(scores, (deals, len(CONVENTIONS), len(CONVENTIONS)))


def compare_dynamics(
    scores: np.ndarray,
    *,
    alphas: Sequence[Temperatures],
    step_size: float,
    iterations: int,
    deals_per_iteration: int,
    replay_deals: int,
    num_seeds: int,
    seed: int,
) -> dict[str, Any]:
    """Under one seed, all dynamics start from the same policies and see the same estimates."""
    truth, seeds = dynamics.common_game(scores.mean(0)), [derive_seed(seed, "learner", n) for n in range(num_seeds)]
    seen = [dynamics.estimates(scores, iterations, deals_per_iteration, replay_deals, each) for each in seeds]
    chances = [np.random.default_rng(derive_seed(each, "start")) for each in seeds]
    starts = [[torch.tensor(chance.dirichlet(np.ones(n))) for n in truth.actions] for chance in chances]
    compared = {
        "best response": dynamics.Dynamic(dynamics.best_response),
        "debate": dynamics.Dynamic(dynamics.debate),
        **{
            f"HQRE {' and '.join(f'{a:g}' for a in np.ravel(alpha))}": dynamics.mirror_descent(alpha, step_size)
            for alpha in alphas
        },
    }
    found = {}
    for name, dynamic in compared.items():
        runs = [dynamics.learn(dynamic, truth, games, start) for games, start in zip(seen, starts, strict=True)]
        curves = {measure: np.array([run[measure] for run, _ in runs]) for measure in runs[0][0]}
        found[name] = {
            "mean": {measure: values.mean(0).tolist() for measure, values in curves.items()},
            "deviation": {measure: values.std(0).tolist() for measure, values in curves.items()},
            "spread": dynamics.spread([end for _, end in runs]),
            "policies": [[policy.tolist() for policy in end] for _, end in runs],
        }
    return {
        "deals": len(scores),
        "conventions": list(CONVENTIONS),
        "scores": [[list(mean_interval(cell)) for cell in row] for row in scores.transpose(1, 2, 0)],
        "coupling": truth.coupling(),
        "dynamics": found,
    }
