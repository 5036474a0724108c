"""Playing the policies, one at a time, on what the journal does not hold yet."""

import json
import logging
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from statistics import fmean
from typing import Any

from accelerate.utils import set_seed
from tqdm import tqdm

from dice.data.stream import Row
from dice.errors import UserError, about
from dice.evaluation.attempts import attempt_rows
from dice.evaluation.settings import EvalRecipe
from dice.policies.policy import Policy
from dice.policies.pool import PolicyPool
from dice.runs.journal import Journal, Record
from dice.runs.storage import to_json
from dice.seeds import derive_seed

logger = logging.getLogger(__name__)

_PILOT_ROWS = 16
_HIGHEST_DIAL = 64
_MAX_TRIES = 8
_MAX_GROWTH = 16  # of a dial, from one try to the next
_NEAR_ENOUGH = 0.01


class EvalRunner:
    def __init__(self, recipe: EvalRecipe, rows: Mapping[int, Row], pool: PolicyPool, journal: Journal):
        self.recipe, self.rows, self.pool, self.journal = recipe, rows, pool, journal
        self.attempts: dict[str, dict[tuple[int, int], Record]] = defaultdict(dict)  # by row and attempt
        self._fingerprints: dict[str, str] = {}
        self._pilots: dict[str, float] = {}
        self._played_now: list[str] = []
        for record in journal.records:
            self._note(record)

    def run(self, policies: Sequence[Policy]) -> list[Policy]:
        """The policies as they were played: a token budget has set their dials."""
        budget, played = self.recipe.match_tokens, {}
        for policy in sorted(policies, key=lambda policy: policy.name != budget):
            with about(f"Policy '{policy.name}'"):
                is_matched = budget and policy.dial and policy.name != budget
                played[policy.name] = self._matched(policy) if is_matched else policy
                self._play(played[policy.name])
        self.pool.warn_if_rewards_differ(self._played_now)
        return [played[policy.name] for policy in policies]

    def _play(self, policy: Policy) -> None:
        recipe, rows, done = self.recipe, self.rows, self.attempts[policy.name]
        if (fingerprint := policy.fingerprint()) != self._fingerprints.get(policy.name):
            if done:
                raise UserError("Its settings or weights have changed since this run began. Give it another name.")
            self._keep([{"policy": policy.name, "fingerprint": fingerprint}])
        load = cache(partial(self.pool.load_alone, policy))
        with tqdm(desc=policy.name, total=len(rows), unit="row", mininterval=2, disable=None) as bar:
            for batch in self._batches(rows):
                for samples in sorted({0, recipe.samples}):
                    # A batch that a kill cut short is played whole again, so that its arithmetic is the same.
                    if any((row, samples) not in done for row in batch):
                        made = [{"policy": policy.name, **each} for each in self._attempt(load, batch, samples)]
                        self._keep([each for each in made if (each["row"], each["attempt"]) not in done])
                bar.update(len(batch))
        self._played_now += [policy.name] * bool(load.cache_info().misses)
        logger.info("Scored '%s' on %d rows.", policy.name, len(rows))

    def _matched(self, policy: Policy) -> Policy:
        """The pilot looks at tokens only, never at scores."""
        rows, budget = self.rows, self.recipe.match_tokens
        pilot = {row: rows[row] for row in sorted(rows, key=lambda row: derive_seed("pilot", row))[:_PILOT_ROWS]}
        if isinstance(budget, str):
            budget = fmean(self.attempts[budget][row, 0]["generated_tokens"] for row in pilot)

        def cost(value: int) -> float:
            turned = policy.turned(value)
            if (key := turned.fingerprint()) not in self._pilots:
                load = cache(partial(self.pool.load_alone, turned))
                made = [record for batch in self._batches(pilot) for record in self._attempt(load, batch, 0)]
                self._keep([{"pilot": key, "generated_tokens": fmean(each["generated_tokens"] for each in made)}])
            return self._pilots[key]

        if not budget or not cost(1):
            raise UserError("It or the budget has no tokens to match. Does the server report its usage?")
        return policy.turned(turn_dial(cost, budget, _HIGHEST_DIAL))

    def _batches(self, rows: Mapping[int, Row]) -> list[dict[int, Row]]:
        listed, size = list(rows.items()), self.recipe.rows_per_batch
        return [dict(listed[start : start + size]) for start in range(0, len(listed), size)]

    def _attempt(self, load: Callable[[], tuple[Any, Any]], rows: Mapping[int, Row], samples: int) -> list[Record]:
        (team, task), seed = load(), self.recipe.seed
        set_seed(derive_seed(seed, min(rows), samples) % 2**32)  # for rewards and tools that draw numbers
        return attempt_rows(team, task, rows, seed, samples)

    def _keep(self, records: list[Record]) -> None:
        self.journal.append(records)
        for record in records:
            self._note(json.loads(to_json(record)))  # as a resumed run will read it

    def _note(self, record: Record) -> None:
        if "fingerprint" in record:
            self._fingerprints[record["policy"]] = record["fingerprint"]
        elif "pilot" in record:
            self._pilots[record["pilot"]] = record["generated_tokens"]
        else:
            self.attempts[record["policy"]][record["row"], record["attempt"]] = record


def turn_dial(cost: Callable[[int], float], budget: float, highest: int) -> int:
    """The setting, from 1 to `highest`, whose cost is nearest the budget. Each call of `cost` is a pilot run."""
    costs, setting = {0: 0.0}, 1
    under, over = 0, highest + 1  # the budget lies between these
    for _ in range(_MAX_TRIES):
        costs[setting], before = cost(setting), under
        under, over = (setting, over) if costs[setting] <= budget else (under, setting)
        other = over if over in costs else before
        slope = (costs[other] - costs[under]) / (other - under)
        if over == under + 1 or slope <= 0 or abs(costs[setting] / budget - 1) < _NEAR_ENOUGH:
            break
        aim = round(under + (budget - costs[under]) / slope)
        setting = max(under + 1, min(aim, under * _MAX_GROWTH, over - 1))
    return min(costs.keys() - {0}, key=lambda tried: (abs(costs[tried] - budget), tried))
