"""Ask for comparisons, tell their verdicts. It needs no model."""

import json
import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dice.errors import UserError
from dice.options import takes_settings
from dice.runs.journal import Journal, Record, read_journal
from dice.seeds import derive_seed
from dice.selection.judges.duel import score_of
from dice.selection.methods.table import SAMPLERS, make_rule
from dice.selection.result import Selection
from dice.selection.settings import MAX_POLICIES, SelectionSettings

logger = logging.getLogger(__name__)

_MOST_ROWS = 10**8  # their order is held in memory
_BEGUN_AS_FIXED = (
    "%s was begun by a release that took every verdict for fixed, and goes on so. If this judge's verdicts vary, "
    "or depend on the order, the stated confidence does not hold: start anew. If not, set fixed_verdicts=true."
)


@dataclass(frozen=True)
class Comparison:
    """Two policies to compare, in the order in which to show them.

    Args:
        id: Its number, by which `Selector.tell` knows it.
        first: The name of the policy to show first.
        second: The name of the other.
        seed: The seed with which to draw a task and the answers. Comparisons with the same seed may share them.
        row: The task's place, from 0, if the selector was given a number of `rows`.
    """

    id: int
    first: str
    second: str
    seed: int
    row: int | None = None


class _UnlockedJournal(Journal):
    """A notebook makes one selector after another, so the file is not locked. One that is behind may not write."""

    def __init__(self, path: Path, identity: Record):
        super().__init__(path, identity)
        self._seen = path.stat().st_size

    def append(self, records: Iterable[Record]) -> None:
        if self.path.stat().st_size != self._seen:
            raise UserError(f"{self.path} has changed since this selector read it. Make a new Selector.")
        super().append(records)
        self._seen = self.path.stat().st_size


@takes_settings(SelectionSettings)
class Selector:
    """Finds the best policy from pairwise verdicts: `ask` for comparisons, and `tell` how each came out.

    A batch counts once all its verdicts are in, so the order in which they arrive cannot sway the result.

    Without `rows`, the guarantee needs a task drawn afresh for each comparison. Do not then use one sampled answer
    in several comparisons, or answer from a store of old verdicts. Where a pair meets at most once on each row, a
    policy's answer to a row may serve all its pairs.

    Args:
        policies: The policies' names.
        rows: The number of tasks that you have. All pairs then meet on them in one order. With `fixed_verdicts` or
            `scope="traffic"` a pair meets at most once on each. Otherwise a task may come again, to be judged anew.
            `math.inf` stands for an endless stream. By default every comparison draws a task of its own.
        features: Numbers that describe each policy, `[policies, features]` or by name, for the methods that fit a
            model to the verdicts.
        log: A file that keeps the verdicts. With it, a new selector goes on where the last one stopped.
    """

    def __init__(
        self,
        policies: Sequence[str],
        *,
        rows: float | None = None,
        features: ArrayLike | Mapping[str, ArrayLike] | None = None,
        log: str | PathLike | Journal | None = None,
        **settings: Any,
    ):
        self.policies, self.settings = check_names(policies), SelectionSettings(**settings)
        self.settings = replace(self.settings, budget=self.settings.budget_for(len(self.policies)))
        self.budget, self.rows = self.settings.budget_for(len(self.policies)), _checked_rows(rows, self.settings)
        is_fixed = self.settings.fixed_verdicts
        if isinstance(log, str | PathLike) and self.rows and (path := Path(log).expanduser()).exists():
            if "rows" not in read_journal(path)[0]:
                raise UserError(f"{path} was written without `rows`. Leave them out, or start another log.")
            is_fixed = fixed_as_begun(path, self.settings) if self.rows < math.inf else is_fixed
        self.settings = replace(self.settings, fixed_verdicts=bool(is_fixed))
        # One pass shows a file's mean verdict only if verdicts are fixed. Else its rows are drawn without end.
        self._draws = self.rows if is_fixed or self.settings.scope == "traffic" else self.rows and math.inf
        shuffler = np.random.default_rng(derive_seed(self.settings.seed, "rows"))
        self._order = shuffler.permutation(int(self._draws)) if self._draws and self._draws < math.inf else None
        table = None if features is None else feature_table(features, self.policies)
        self._rule = make_rule(len(self.policies), self.settings, table, self._draws)
        self._has_features = table is not None
        self._outcome, self._ties = self._rule.outcome, 0
        self._batch: list[Comparison] = []
        self._scores: dict[int, float] = {}
        self.history: list[tuple[int, np.ndarray]] = []  # after each batch, its count and `Rule.progress`
        self._journal: Journal | None = None
        if isinstance(log, str | PathLike):
            identity = {
                **identity_of(self.policies, self.settings, self.rows),
                "features": table is not None and table.tolist(),
            }
            self._follow(_UnlockedJournal(Path(log).expanduser(), identity))
        elif log:
            self._follow(log)

    def ask(self) -> list[Comparison]:
        """The comparisons that wait for a verdict. The list is empty when the selection is over."""
        rule, settings = self._rule, self.settings
        count = min(settings.batch_size, self.budget - rule.tally.total)
        if not self._batch and not self._outcome and count > 0:
            rng = np.random.default_rng(derive_seed(settings.seed, "pairs", rule.tally.total))
            pairs = SAMPLERS[settings.method](rule, count, rng)
            self._record({"batch": [[self.policies[i], self.policies[j]] for i, j in pairs]})
        return [comparison for comparison in self._batch if comparison.id not in self._scores]

    def tell(self, comparison: Comparison | int, verdict: str | float, details: object = None) -> None:
        """Record a verdict.

        Args:
            comparison: One that `ask` returned, or its `id`.
            verdict: "first", "second", "tie", or the first's score from 0 to 1.
            details: Anything that JSON can hold, to be kept in the log.
        """
        number = comparison.id if isinstance(comparison, Comparison) else comparison
        if number in self._scores or number not in [waiting.id for waiting in self._batch]:
            raise UserError(f"Comparison {number!r} is not waiting for a verdict. `ask()` lists those that are.")
        kept = {} if details is None else {"details": storable(details)}
        self._record({"id": int(number), "score": score_of(verdict), **kept})

    def result(self) -> Selection:
        """What the verdicts so far show. It may be read at any time."""
        rule, settings, tally = self._rule, self.settings, self._rule.tally
        is_spent = tally.total >= self.budget and not self._batch
        guarantee: Any = "if_features_fit" if self._has_features else "proved"
        is_claim = self._outcome not in (None, "rows_spent")
        leader, worst = rule.leader, rule.worst_chances
        ranking = sorted(range(tally.size), key=lambda i: (i != leader, -worst[i]))
        return Selection(
            outcome=self._outcome or ("budget_spent" if is_spent else "running"),
            winner=self.policies[leader],
            guarantee=("heuristic" if settings.threshold == "heuristic" else guarantee) if is_claim else None,
            delta=settings.delta,
            epsilon=settings.margin,
            comparisons=tally.total,
            policies=list(self.policies),
            contenders=[self.policies[i] for i in ranking if rule.evidence[i] < 1],
            win_rates=np.ma.masked_where(tally.counts == 0, tally.rates).tolist(),
            counts=tally.counts.astype(int).tolist(),
            ties=self._ties,
            scope=None if self._order is None else settings.scope,
        )

    def _record(self, record: Record) -> None:
        if self._journal:
            self._journal.append([record])
        self._apply(record)

    def _follow(self, journal: Journal) -> None:
        self._journal = journal
        for line, record in enumerate(journal.records, 2):
            try:
                self._apply(record)
            except (KeyError, TypeError, ValueError):
                raise UserError(
                    f"{journal.path}, line {line} is damaged. Remove it and the lines after it."
                ) from None

    def _apply(self, record: Record) -> None:
        """Batches are logged too, so a log can be replayed without a sampler that repeats itself."""
        start = self._rule.tally.total
        if "batch" in record:
            if self._batch:
                raise ValueError("the last batch is still open")
            self._pairs = np.array([[self.policies.index(name) for name in pair] for pair in record["batch"]])
            played = self._rule.tally.counts.copy()
            for number, (i, j) in enumerate(self._pairs, start):
                if self._draws and played[i, j] >= self._draws:
                    raise ValueError("this pair has met on every row")
                draw = int(played[i, j]) if self.rows else number
                self._batch.append(self._display(number, self.policies[i], self.policies[j], draw))
                played[[i, j], [j, i]] += 1
        elif "score" in record:
            if record["id"] in self._scores or record["id"] not in range(start, start + len(self._batch)):
                raise ValueError("no such comparison is waiting")
            self._scores[record["id"]] = score_of(record["score"])
            if len(self._scores) == len(self._batch):
                self._close_batch()

    def _display(self, number: int, one: str, other: str, draw: int) -> Comparison:
        swaps = derive_seed(self.settings.seed, "order", number) % 2
        first, second = (other, one) if swaps else (one, other)
        seed = derive_seed(self.settings.seed, "task", draw)
        if self._order is not None:
            return Comparison(number, first, second, seed, int(self._order[draw]))
        row = seed % int(self.rows) if self.rows and self.rows < math.inf else None
        return Comparison(number, first, second, seed, row)

    def _close_batch(self) -> None:
        rule = self._rule
        shown = np.array([self._scores[comparison.id] for comparison in self._batch])
        swapped = [self.policies[i] != c.first for i, c in zip(self._pairs[:, 0], self._batch, strict=True)]
        rule.observe(self._pairs, np.where(swapped, 1 - shown, shown))
        self._ties += int((shown == 0.5).sum())
        self.history.append((rule.tally.total, rule.progress))
        self._outcome, self._batch, self._scores = rule.outcome, [], {}


def identity_of(policies: Sequence[str], settings: SelectionSettings, rows: float | None = None) -> Record:
    """What a log's verdicts depend on. The budget and the batch size may change on the way."""
    kept = {key: getattr(settings, key) for key in ("method", "delta", "threshold", "seed", "fixed_verdicts")}
    drawn = {"rows": "endless" if rows == math.inf else rows, "scope": settings.scope}
    return {"policies": list(policies), **kept, "epsilon": settings.margin, **drawn}


def fixed_as_begun(log: Path, settings: SelectionSettings) -> bool:
    """Whether verdicts count as fixed. A log that does not say has drawn its rows as if they were."""
    if settings.scope == "traffic" or not log.exists() or "fixed_verdicts" in read_journal(log)[0]:
        return bool(settings.fixed_verdicts)
    if not settings.fixed_verdicts:
        logger.warning(_BEGUN_AS_FIXED, log)
    return True


def _checked_rows(rows: Any, settings: SelectionSettings) -> float | None:
    if rows is None:
        return None
    if not isinstance(rows, Real) or not (
        rows == math.inf or (rows == rows // 1 and 1 <= float(rows) <= _MOST_ROWS)
    ):
        raise UserError(f"`rows` is their number, from 1 to {_MOST_ROWS:,}, or math.inf; not {repr(rows)[:80]}.")
    if settings.method != "race":
        raise UserError(f"Only the race shares rows. Leave out `rows` for {settings.method}.")
    return math.inf if rows == math.inf else int(float(rows))


def storable(details: Any) -> Any:
    try:
        return json.loads(json.dumps(details))
    except (TypeError, ValueError):
        raise UserError(f"`details` must be data that JSON can hold, not {repr(details)[:80]}.") from None


def check_names(policies: Sequence[str]) -> list[str]:
    names = list(policies)
    if isinstance(policies, str) or not all(isinstance(name, str) for name in names):
        raise UserError("`policies` must be a list of names.")
    if not 2 <= len(names) <= MAX_POLICIES:
        raise UserError(f"Selection takes from 2 to {MAX_POLICIES} different policies, not {len(names)}.")
    if twice := [name for name in names if names.count(name) > 1]:
        raise UserError(f"Two policies are called '{twice[0]}'. Rename one.")
    return names


def feature_table(features: Any, names: list[str]) -> np.ndarray:
    try:
        table = np.array([features[name] for name in names] if isinstance(features, Mapping) else features, float)
    except (KeyError, TypeError, ValueError):
        table = np.empty(0)
    if table.ndim != 2 or len(table) != len(names) or not table.size or not np.isfinite(table).all():
        raise UserError(f"`features` must be {len(names)} equally long rows of finite numbers, one per policy.")
    seen: dict[tuple[float, ...], str] = {}
    for name, row in zip(names, table, strict=True):
        if (twin := seen.setdefault(tuple(row), name)) != name:
            raise UserError(f"'{twin}' and '{name}' have the same features, so no verdict could tell them apart.")
    return table
