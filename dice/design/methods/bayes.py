"""The Bayesian optimisation baseline, from the `bayesian-optimization` package."""

import warnings
from collections.abc import Iterator
from functools import partial
from itertools import count

import numpy as np

from dice.design.methods.search import Search, SearchStep
from dice.design.methods.walls import far_from, is_walled
from dice.extras import require
from dice.seeds import derive_seed

_FIRST_POINTS = 5


def bayesian(search: Search) -> Iterator[SearchStep]:
    """One trajectory for each design. The answer is the tried design that the model rates best."""
    horizon, waiting = search.trial_rounds, search.space.spread(_FIRST_POINTS, search.seed)
    waiting[0] = search.start
    points: list[list[float]] = []
    costs: list[float] = []
    for step in count():
        if not search.affords(horizon):
            return
        point = search.space.point(search.space.design(waiting.pop(0)))
        points.append(point.tolist())
        costs.append(search.trial(point, step))
        best = int(np.argmin(costs))
        if not waiting:
            seed = derive_seed(search.seed, step) % 2**32
            best, proposal = search.ledger.recall(
                "proposal", [points, costs, seed], partial(fit, points, costs, seed)
            )
            waiting.append(np.array(proposal))
        yield SearchStep(point, np.array(points[best]), costs[-1], horizon)


def fit(points: list[list[float]], costs: list[float], seed: int) -> tuple[int, list[float]]:
    """The index of the best point, and the point of most expected improvement on it."""
    hit = is_walled(np.array(costs), np.zeros(len(costs)))
    if hit.all():
        anywhere = np.random.default_rng(seed).random((100, len(points[0])))
        return 0, far_from(np.array(points), anywhere, 1)[0].tolist()
    usual = np.array(costs)[~hit]
    costs = np.where(hit, usual.max() + (usual.std() or 1), costs).tolist()  # bad, but on the others' scale
    library = require("bayes_opt", "bayes")
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    size, targets = len(points[0]), -(np.array(costs) - np.mean(costs)) / (np.std(costs) or 1)
    shape = kernels.ConstantKernel(1, (1e-2, 1e3)) * kernels.Matern(np.ones(size), (0.03, 30), nu=2.5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a length scale at its bound is no fault
        fitted = GaussianProcessRegressor(shape + kernels.WhiteKernel(0.05, (1e-6, 2))).fit(points, targets).kernel_
        # Improvement is measured on the noise-free mean, or the luckiest sample would set the bar.
        model = GaussianProcessRegressor(fitted.k1, alpha=fitted.k2.noise_level, optimizer=None).fit(
            points, targets
        )
        means = np.where(hit, -np.inf, model.predict(points))
        box = library.TargetSpace(None, {str(i): (0.0, 1.0) for i in range(size)})
        box.register(np.array(points[means.argmax()]), means.max())
        proposal = library.acquisition.ExpectedImprovement(xi=0.0).suggest(
            model, box, n_random=1000, n_smart=1, fit_gp=False, random_state=np.random.RandomState(seed)
        )
    return int(means.argmax()), proposal.tolist()
