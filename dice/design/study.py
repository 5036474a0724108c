"""A whole search or evaluation, from its settings to its result."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from tqdm import tqdm

from dice.design.failures import Failures, blaming_world
from dice.design.finalists import Final
from dice.design.ledger import Ledger
from dice.design.methods.bayes import bayesian
from dice.design.methods.perturbation import held, multi_trajectory, on_trajectory
from dice.design.methods.proposers import llm_designer, llm_solver
from dice.design.methods.resolution import over_resolutions
from dice.design.methods.search import Search, SearchStep
from dice.design.methods.surrogate import surrogate
from dice.design.scoring import eval_rounds, listed_designs, score
from dice.design.settings import DesignSettings, EvaluationSettings, SearchSettings
from dice.design.space import Design, Space
from dice.design.worlds.acting import ActionChooser, engine_for
from dice.design.worlds.simulator import Simulator
from dice.design.worlds.world import World, check_world
from dice.errors import UserError
from dice.extras import require
from dice.seeds import derive_seed

logger = logging.getLogger(__name__)
Record = dict[str, Any]

METHODS: dict[str, Callable[[Search], Iterator[SearchStep]]] = {
    "surrogate": surrogate,
    "held": held,
    "otl": on_trajectory,
    "mtl": multi_trajectory,
    "rising": over_resolutions,
    "multilevel": over_resolutions,
    "bayes": bayesian,
    "llm-solver": llm_solver,
    "llm-solver-cot": llm_solver,
    "llm-designer": llm_designer,
}


class Study:
    """Making one checks the settings. Then `load` its models, and `run` it."""

    def __init__(self, world: World, settings: DesignSettings, model: Any):
        check_world(world, has_model=model is not None)
        self.world, self.settings, self.model = world, settings, model
        self.space = Space(world.parameters, settings.parameters)
        with blaming_world():
            self.held_out = world.held_out()
        self.ledger = Ledger()
        self.pilot_queries = self.search_queries = 0

    def load(self) -> None:
        self.engine = engine_for(self.model, self.settings)

    def run(self, ledger: Ledger, log: Callable[[Record], None]) -> Record:
        """`log` gets a row for each step of a search."""
        self.ledger = ledger
        found = self.find(log)
        pilot, searched, total = self.pilot_queries, self.search_queries, ledger.queries
        counted = ("retries", "failures", "clipped", "prompt_tokens", "completion_tokens")
        return {
            "kind": "optimize",
            "maximize": bool(self.world.maximize),
            "parameters": self.space.record(),
            **found,
            "queries": {"pilot": pilot, "search": searched - pilot, "evaluation": total - searched, "total": total},
            "usage": {name: ledger.counts[name] for name in counted},
        }

    def find(self, log: Callable[[Record], None]) -> Record:
        raise NotImplementedError

    def simulator(self, world: World) -> Simulator:
        actor = ActionChooser(self.engine, self.settings, self.ledger) if self.engine else None
        return Simulator(world, actor, self.ledger, self.settings.seed)

    def score(self, world: World, designs: list[Design], purpose: str) -> Iterator[Record]:
        rounds = len(designs) * self.settings.eval_runs * eval_rounds(world, self.settings)
        logger.info("Scoring %d designs: %s queries.", len(designs), f"{rounds * world.queries_per_round:,}")
        return score(self.simulator(world), designs, self.settings, purpose)


class Evaluation(Study):
    def __init__(self, world: World, settings: EvaluationSettings, model: Any):
        super().__init__(world, settings, model)
        self.designs = listed_designs(self.space, settings)

    def find(self, log: Callable[[Record], None]) -> Record:
        scores = []
        for entry in self.score(self.held_out, self.designs, "evaluation"):
            if "failure" in entry:
                raise UserError(entry["failure"])
            scores.append(entry)
        return {"designs": scores}


class Optimization(Study):
    settings: SearchSettings

    def __init__(self, world: World, settings: SearchSettings, model: Any, optimizer_model: Any = None):
        super().__init__(world, settings, model)
        self.space.check_free()
        self.optimizer_model = optimizer_model
        self._check_method()

    def go_on_with(self, method: Any) -> None:
        """A stored run keeps its method, unless another was asked for by name."""
        if method and "method" not in self.settings.given:
            self.settings = replace(self.settings, method=method)
            self._check_method()

    def _check_method(self) -> None:
        settings, model, optimizer_model = self.settings, self.model, self.optimizer_model
        asks_a_model = settings.method.startswith("llm-")
        if settings.method != "surrogate":
            self.space.check_numbers(settings.method)
        if settings.method == "bayes":
            require("bayes_opt", "bayes")
        if asks_a_model and model is None and optimizer_model is None:
            raise UserError(f"The method {settings.method} needs a model to propose. Give `optimizer_model`.")
        if optimizer_model is not None and not asks_a_model:
            raise UserError(f"The method {settings.method} has no use for 'optimizer_model'. Leave it out.")

    def load(self) -> None:
        super().load()
        self.proposing_engine = engine_for(self.optimizer_model, self.settings) or self.engine

    def find(self, log: Callable[[Record], None]) -> Record:
        ends = self.search(log)
        final = Final(
            self.space.design(self.space.start),
            -1 if self.world.maximize else 1,
            choose=lambda designs: list(self.score(self.world, designs, "choice")),
            evaluate=lambda designs: list(self.score(self.held_out, designs, "evaluation")),
            go_on=partial(self._go_on, ends) if self.world.has_memory else None,
        )
        answers = final.ranked([row["answer"] for row, _ in ends])
        last, search = next(end for end in ends if end[0]["answer"] == answers[0])
        others = [*answers[1:], last["design"]]
        best_tried = search.simulator.constrain(self.space.design(search.best_tried))
        start, found, rejected = final.decide(answers[0], [*others, best_tried])
        finalists = [found["design"], *others, start["design"]]
        out = [entry["design"] for entry in rejected] + ([] if start["value"] else [start["design"]])
        return {
            "method": self.settings.method,
            **found,
            "start": {key: value for key, value in start.items() if key != "difference"},
            "finalists": [design for i, design in enumerate(finalists) if design not in finalists[:i] + out],
            "rejected": rejected,
            "failed_trials": self.failures.failed,
            "steps": ends[-1][0]["step"],
            "rounds": last["rounds"],
        }

    def _go_on(self, ends: list[tuple[Record, Search]], designs: list[Design]) -> list[Record]:
        """Scores as the search would take them: from its last state, and for no less than its last hold."""
        last, search = next((end for end in ends if end[0]["answer"] in designs), ends[0])
        rounds = max(last["rounds"], eval_rounds(self.world, self.settings))
        settings = replace(self.settings, eval_rounds=rounds)
        return list(score(search.simulator, designs, settings, "second look", search.states))

    def search(self, log: Callable[[Record], None]) -> list[tuple[Record, Search]]:
        """Each start's last row, and its search."""
        settings, simulator, ends, steps = self.settings, self.simulator(self.world), [], 0
        self.failures = Failures()
        proposer = ActionChooser(self.proposing_engine, settings, self.ledger) if self.proposing_engine else None
        hidden = None if logger.isEnabledFor(logging.INFO) else True  # None: shown on a terminal
        with tqdm(total=settings.budget, unit=" queries", leave=False, disable=hidden) as bar:
            for number, start in enumerate(self.space.spread(settings.starts, settings.seed)):
                seed, share = derive_seed(settings.seed, "search", number), settings.budget // settings.starts
                search = Search(simulator, self.space, settings, start, seed, share, proposer, self.failures)
                row = None
                for step in METHODS[settings.method](search):
                    steps += 1
                    row = {
                        "step": steps,
                        "start": number,
                        "queries": self.ledger.queries,
                        "rounds": step.rounds,
                        "objective": search.sign * step.cost if math.isfinite(step.cost) else None,
                        "design": simulator.constrain(self.space.design(step.point)),
                        "answer": simulator.constrain(self.space.design(step.answer)),
                        **({"trials": list(step.trials)} if step.trials else {}),
                    }
                    log(row)
                    bar.update(self.ledger.queries - bar.n)
                if row is None:
                    raise UserError(
                        f"A budget of {settings.budget:,} queries is too small: one step from each start takes "
                        f"{search.wanted * settings.starts:,}."
                    )
                ends.append((row, search))
                self.pilot_queries += search.pilot_queries
        self.failures.check_end()
        self.search_queries = self.ledger.queries
        return ends
