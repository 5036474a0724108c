"""What a run has spent, and the journal from which it takes back the replies that it already has."""

import json
from collections import Counter
from collections.abc import Callable
from hashlib import blake2b
from typing import Any

from dice.runs.journal import Journal


class Ledger:
    """A resumed run starts again from its first step, and finds its finished work here."""

    def __init__(self, journal: Journal | None = None):
        self.journal = journal
        self.counts: Counter[str] = Counter()
        self._records = {record.get("key"): record for record in journal.records} if journal else {}

    @property
    def queries(self) -> int:
        return self.counts["queries"]

    def recall(
        self, kind: str, inputs: Any, work: Callable[[], Any], keeps: Callable[[Any], bool] | None = None
    ) -> Any:
        """The output of `work`, which is done once for these inputs. Both are what JSON can hold.

        An output that `keeps` refuses is not logged, so a resumed run does that work again.
        """
        if self.journal is None:
            return work()
        key = blake2b(json.dumps([kind, inputs]).encode(), digest_size=16).hexdigest()
        if key in self._records:
            self.counts.update(self._records[key]["counts"])
        else:
            before = self.counts.copy()
            output = work()
            if keeps and not keeps(output):
                return output
            self._records[key] = {"kind": kind, "key": key, "counts": self.counts - before, "output": output}
            self.journal.append([self._records[key]])
        return self._records[key]["output"]
