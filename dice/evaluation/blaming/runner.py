"""Spending a budget of calls on swaps and forks, in batches that are journalled, and the result."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from accelerate.utils import set_seed
from tqdm import tqdm

from dice.data.stream import Row
from dice.errors import UserError
from dice.evaluation.blaming.estimates import Forks, gain_interval, swap_gains, worst_of
from dice.evaluation.blaming.forks import REPLIES, fork_rollouts
from dice.evaluation.blaming.swaps import EVERYONE, StandIn, start_of, swap_rollouts
from dice.evaluation.blaming.trials import OutOfBudgetError, Player
from dice.intervals import is_pass_or_fail, score_interval
from dice.policies.policy import Policy
from dice.policies.pool import PolicyPool
from dice.runs.journal import Journal, Record
from dice.runs.storage import as_plain, to_json
from dice.seeds import derive_seed
from dice.tasks.programs import Program
from dice.tasks.rewards import Rewards
from dice.team.tasks.failures import CACHE_OFF
from dice.team.tasks.program import ProgramTask

Measure = Callable[[Sequence[Row], Sequence[int]], list[Record]]  # takes rows and their seeds

_FOR_SWAPS = 0.4  # of the budget, at most
_FIRST_BATCH, _GROWTH, _LARGEST_BATCH = 2, 4, 128  # in rollouts
_SAFE_SHARE = 0.7  # of the calls that are left, which a batch is planned to use
_FEWEST_JUDGED = 8  # rollouts, before a program is taken to be broken
_CAUSES = {
    "unrepeatable": (
        "Given the same replies, the program made other calls, so no reply can be tried in another's place. Take "
        "the time, random numbers and ids out of its prompts, or seed them by the row. A framework's cache has the "
        f"same effect. {CACHE_OFF}"
    ),
    "unscored": "The rollouts have no reward. Let the program return one, or an answer for a `reward` to score.",
}


class BlameRunner:
    def __init__(self, budget: int, seed: int, rows: Mapping[int, Row], journal: Journal):
        self.budget, self.seed, self.rows, self.journal = budget, seed, rows, journal
        self.batches = list(journal.records)

    def run(
        self, policies: Sequence[Policy], program: Program, rewards: Rewards | None, trust_servers: bool
    ) -> Record:
        """`policies` are the team, and perhaps its teacher."""
        teams, saved = PolicyPool(policies, trust_servers=trust_servers).teams, policies[0].saved
        names = [agent.name for agent in teams["team"].agents]
        stand_ins = {"teacher": StandIn(teams["teacher"], names)} if "teacher" in teams else {}
        if saved and (start := start_of(teams["team"], saved)):
            stand_ins["start"] = start
        task = ProgramTask(program, rewards, judges_failures=True)

        with tqdm(total=self.budget, initial=self._spent(), unit="call", mininterval=2, disable=None) as bar:
            self.player = Player(teams["team"], task, self.budget - self._spent(), on_calls=bar.update)
            if stand_ins:
                self._measure("swaps", partial(swap_rollouts, self.player, stand_ins), most=len(self.rows))
            self._measure("forks", partial(fork_rollouts, self.player), most=math.inf)
        self._check_failures()
        if len(self._rollouts("forks")) < 2:
            raise UserError(
                f"A budget of {self.budget:,} calls does not pay for the forks of two rollouts of this program. Go "
                f"on with resume=true budget={max(10 * self.budget, 5000)}."
            )
        if (obstacle := self._obstacle()) and not stand_ins:
            raise UserError(obstacle)
        return self._result(names, obstacle)

    def _measure(self, kind: str, measure: Measure, most: float) -> None:
        """A batch that outruns the budget is dropped whole: the rollouts that end first are no fair sample."""
        numbers = list(self.rows)
        while size := int(min(self._next_size(kind), most - len(self._rollouts(kind)))):
            first, before = len(self._rollouts(kind)), self.player.calls_left
            wanted = range(first, first + size)
            chosen = [numbers[index % len(numbers)] for index in wanted]
            set_seed(derive_seed(self.seed, kind, first) % 2**32)  # for rewards and tools that draw numbers
            try:
                made = measure([self.rows[n] for n in chosen], [derive_seed(self.seed, kind, i) for i in wanted])
            except OutOfBudgetError:
                self._keep({"kind": kind, "calls": before - self.player.calls_left, "rollouts": []})
                return
            rollouts = [{"row": number, **each} for number, each in zip(chosen, made, strict=True)]
            if first + size >= _FEWEST_JUDGED:
                self._check_failures()
            self._keep({"kind": kind, "calls": before - self.player.calls_left, "rollouts": rollouts})
            if kind == "forks" and first + size >= _FEWEST_JUDGED and self._obstacle():
                return

    def _next_size(self, kind: str) -> int:
        left = self.player.calls_left
        if kind == "swaps":
            left = min(left, int(_FOR_SWAPS * self.budget) - self._spent(kind))
        if not (done := len(self._rollouts(kind))):
            return _FIRST_BATCH if left > 0 else 0
        affordable = int(_SAFE_SHARE * left / max(self._spent(kind) / done, 1))
        size = min(affordable, _GROWTH * done, _LARGEST_BATCH)
        return size if 20 * size >= min(done, _LARGEST_BATCH) else 0  # a few more would not show

    def _keep(self, batch: Record) -> None:
        self.journal.append([batch])
        self.batches.append(json.loads(to_json(batch)))  # as a resumed run will read it

    def _rollouts(self, kind: str) -> list[Record]:
        return [rollout for batch in self.batches if batch["kind"] == kind for rollout in batch["rollouts"]]

    def _spent(self, kind: str | None = None) -> int:
        return sum(batch["calls"] for batch in self.batches if kind in (None, batch["kind"]))

    def _check_failures(self) -> None:
        """A reply that the program cannot use is an agent's fault. Only a program that never works is refused."""
        has_worked = any(not rollout["failed"] for batch in self.batches for rollout in batch["rollouts"])
        if self.player.first_failure and not (self.player.has_succeeded or has_worked):
            raise UserError(f"Every rollout failed. The first: {self.player.first_failure}")

    def _obstacle(self) -> str | None:
        """Why the forks tell nothing, if most rollouts had to be skipped."""
        rollouts = self._rollouts("forks")
        causes = [rollout["skipped"] for rollout in rollouts if "skipped" in rollout]
        return _CAUSES[max(_CAUSES, key=causes.count)] if 2 * len(causes) > len(rollouts) else None

    def _result(self, names: Sequence[str], obstacle: str | None) -> Record:
        played, swapped = self._rollouts("forks"), self._rollouts("swaps")
        usable = [] if obstacle else [rollout for rollout in played if "forks" in rollout]
        forks = {name: Forks(name, usable) for name in names}
        taught = swap_gains(swapped, "teacher")
        trained = {name: -gains for name, gains in swap_gains(swapped, "start").items()}

        def gains_of(name: str) -> Record:
            kinds = {"training_gain": trained, "teacher_gain": taught}
            return {key: gain_interval(own[name], swapped) if name in own else None for key, own in kinds.items()}

        agents = {name: forks[name].figures() | gains_of(name) for name in names}
        for example in (example for figures in agents.values() for example in figures["examples"]):
            example["columns"] = json.loads(to_json(dict(self.rows[example["row"]]), default=as_plain))
        worst, shown_by = worst_of(forks, {name: taught[name] for name in names if name in taught})
        return {
            "worst": worst,
            "shown_by": shown_by,
            "agents": agents,
            "together": gains_of(EVERYONE),
            "forks": _summary(played) | {"replies": REPLIES, "used": len(usable), "obstacle": obstacle},
            "swaps": _summary(swapped) if swapped else None,
            "calls": self._spent(),
            "budget": self.budget,
        }


def _summary(rollouts: Sequence[Record]) -> dict[str, Any]:
    rewards = [rollout["reward"] for rollout in rollouts if rollout["reward"] is not None]
    return {
        "rollouts": len(rollouts),
        "rows": len({rollout["row"] for rollout in rollouts}),
        "failed": sum(rollout["failed"] for rollout in rollouts),
        "reward": score_interval(rewards, is_pass_or_fail(rewards))._asdict(),
    }
