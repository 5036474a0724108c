"""The loop of `dice select`: ask for pairs, let the policies answer, let the judge decide."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np
from tqdm import tqdm

from dice.errors import UserError
from dice.policies.policy import Answer
from dice.runs.journal import Journal, Record
from dice.seeds import derive_seed
from dice.selection.judges.duel import Duel, Judge, Progress, Question
from dice.selection.judges.functions import RewardJudge
from dice.selection.selector import Comparison, Selector

if TYPE_CHECKING:
    from dice.policies.pool import PolicyPool

_Key = tuple[str, int, int | None]  # an answer's policy, its row and, if it was sampled, its draw


class SelectionLoop:
    """Answers share the selector's journal, so none is made twice, and a person goes on with the same ones.

    Where the selector shares rows, a policy answers each draw once for all its pairs. Otherwise each comparison
    draws its own row, with replacement, and its own answers, which makes verdicts independent. Either way, two
    policies that repeat themselves are judged once per row if verdicts are fixed, and else each time anew.
    """

    def __init__(
        self,
        selector: Selector,
        journal: Journal,
        pool: "PolicyPool",
        judge: Judge,
        tasks: Sequence[Question],
        made_already: Mapping[tuple[str, int], Answer] | None = None,
    ):
        """Each answer that was `made_already`, by policy and row, is used the first time that it is wanted."""
        self._made_already = dict(made_already or {})
        self.selector, self.journal, self.pool, self.judge, self.tasks = selector, journal, pool, judge, tasks
        self._is_fixed = bool(selector.settings.fixed_verdicts)
        self._duels: dict[int, tuple[Duel, _Key | None, _Key | None]] = {}
        self._known: dict[_Key, Answer] = {}
        self._scores: dict[tuple[_Key, _Key], float] = {}  # of the first answer against the second
        try:
            for record in journal.records:
                self._keep(record.get("answers", []))
                if "score" in record:
                    self._note(record["id"], record["score"], record.get("details") or {})
        except (KeyError, TypeError, IndexError, ValueError):
            raise UserError(f"{journal.path} holds answers that are damaged. Start another run.") from None

    def run(self, is_quiet: bool = False) -> None:
        selector, shape = self.selector, "{n:,} of at most {total:,} comparisons, {elapsed}{postfix}"
        start, budget = selector.result().comparisons, selector.budget
        with tqdm(total=budget, initial=start, bar_format=shape, disable=is_quiet, mininterval=2) as bar:
            while waiting := selector.ask():
                self._settle(waiting)
                found = selector.result()
                status = f"{self.progress.evidence:.0%} of the evidence; {found.winner!r} leads"
                bar.set_postfix_str(status, refresh=False)
                bar.update(found.comparisons - bar.n)

    def _settle(self, waiting: Sequence[Comparison]) -> None:
        if fresh := [comparison for comparison in waiting if comparison.id not in self._duels]:
            self._answer(fresh)
        disputed: dict[object, int] = {}
        for number in (comparison.id for comparison in waiting):
            duel, *keys = self._duels[number]
            if self.judge.reads_text_only and duel.first.text == duel.second.text:
                self._tell(number, 0.5, {"identical": True})
            elif tuple(keys) not in self._scores:
                # A reward remembers for itself.
                is_repeatable = self._is_fixed and all(keys) and not isinstance(self.judge, RewardJudge)
                disputed.setdefault(frozenset(keys) if is_repeatable else number, number)
        duels = [self._duels[number][0] for number in disputed.values()]
        for duel, verdict in zip(duels, self.judge.verdicts(duels, self.progress) if duels else (), strict=False):
            self._tell(duel.id, *verdict)
        for number in (comparison.id for comparison in waiting if comparison.id in self._duels):
            _, first, second = self._duels[number]
            assert first and second
            self._tell(number, self._scores[first, second], {"reused": True})

    def _tell(self, number: int, score: float, details: Record) -> None:
        self.selector.tell(number, score, details)
        self._note(number, score, details)

    def _note(self, number: int, score: float, details: Record) -> None:
        duel, first, second = self._duels.pop(number)
        if isinstance(self.judge, RewardJudge):
            self.judge.remember([duel.first, duel.second], details["rewards"])
        elif self._is_fixed and first and second:
            self._scores |= {(first, second): score, (second, first): 1 - score}

    @property
    def progress(self) -> Progress:
        history = self.selector.history
        evidence = np.sort(history[-1][1].clip(0, 1))[1:].mean() if history else 0  # one policy is to be left
        return Progress(self.selector.budget, float(evidence))

    def _answer(self, comparisons: Sequence[Comparison]) -> None:
        records: list[Record] = []
        wanted: dict[str, list[tuple[int, Record]]] = {}  # by policy: a row, and the side that waits for its answer
        coming = set()
        for c in comparisons:
            record: Record = {"id": c.id, "row": c.seed % len(self.tasks) if c.row is None else c.row}
            record |= {"draw": c.seed} if self.selector.rows else {}
            for place, name in (("first", c.first), ("second", c.second)):
                record[place], key = {"policy": name}, self._key(name, record)
                if key and (key in self._known or key in coming):
                    record[place]["reused"] = True
                elif made := self._made_already.pop((name, record["row"]), None):
                    record[place] |= asdict(made)
                else:
                    wanted.setdefault(name, []).append((record["row"], record[place]))
                coming.add(key)
            records.append(record)
        # Batches on shared rows may begin with the same draw, so its seed alone would repeat a policy's noise.
        seed = derive_seed(comparisons[0].seed, comparisons[0].id) if self.selector.rows else comparisons[0].seed
        work = {name: ([self.tasks[i].row for i, _ in wanted[name]], derive_seed(seed, name)) for name in wanted}
        for name, answers in (self.pool.answer(work) if work else {}).items():
            for (_, side), answer in zip(wanted[name], answers, strict=True):
                side |= asdict(answer)
        self.journal.append([{"answers": records}])
        self._keep(records)

    def _keep(self, records: Sequence[Record]) -> None:
        for record in records:
            keys, answers = [], []
            for side in (dict(record["first"]), dict(record["second"])):
                keys.append(key := self._key(side.pop("policy"), record))
                answers.append(self._known[key] if key and side.get("reused") else Answer(**side))
                if key:
                    self._known[key] = answers[-1]
            duel = Duel(record["id"], self.tasks[record["row"]].for_judge, *answers)
            self._duels[duel.id] = duel, keys[0], keys[1]

    def _key(self, name: str, record: Record) -> _Key | None:
        """None for an answer that serves one comparison only."""
        is_scored_anew = (
            isinstance(self.judge, RewardJudge) and not self._is_fixed
        )  # a reward stays with its answer
        if self.pool.repeats_itself(name) and not is_scored_anew:
            return name, record["row"], None
        return (name, record["row"], record["draw"]) if "draw" in record else None
