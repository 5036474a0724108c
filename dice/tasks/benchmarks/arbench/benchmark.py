"""AR-Bench (section 6.5.1): the team moves as one, and must ask for what it does not know."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from dice.data.limits import MAX_BYTES
from dice.data.reading import Rows, read_rows
from dice.data.textfiles import read_text
from dice.errors import UserError
from dice.seeds import derive_seed
from dice.tasks.benchmarks.arbench.detective import DetectiveCase
from dice.tasks.benchmarks.arbench.detective_cases import case_of, made_up_case
from dice.tasks.benchmarks.arbench.guessing import GuessingNumbers, all_secrets
from dice.tasks.benchmarks.arbench.situations import SituationPuzzle
from dice.tasks.benchmarks.base import Benchmark, Split
from dice.tasks.benchmarks.sources import read_records
from dice.tasks.benchmarks.text_game import GAME_SETTINGS, MAX_TURNS, ListedMoves
from dice.tasks.environment import EnvironmentFactory

_TEST_ROWS, _TRAIN_CASES = 100, 400  # as in AR-Bench


@dataclass(kw_only=True)
class ARBench(Benchmark):
    """Every agent proposes a move, and the team's aggregation picks one.

    An illegal reply loses the turn, and as the final answer it scores 0. The data is a clone of
    tmlr-group/AR-Bench, one of its folders, or any source with the task's `columns`.
    """

    team_settings: ClassVar[dict[str, Any]] = {**GAME_SETTINGS, "max_stream_length": 24_000}
    folder: ClassVar[str]  # the task's, in the published layout
    columns: ClassVar[Sequence[str]]

    max_turns: Annotated[int, Field(ge=0, le=MAX_TURNS)] = 25
    """The most turns that the team has before its final answer."""

    def rows(self, source: str | None, split: Split) -> Rows:
        rows = []
        for number, record in enumerate(self._read(self._within(source), split) if source else self._own(split)):
            try:
                rows.append({"id": number, **self._row(record)})  # the published `index` has a repeat
            except (KeyError, TypeError, AttributeError, ValueError) as error:
                cause = {KeyError: f"it lacks {error}", ValueError: error}.get(type(error), "it has another form")
                raise UserError(f"Record {number + 1} of {source} is not as in AR-Bench: {cause}.") from None
        return rows

    def _within(self, source: str) -> str:
        folders = (Path(source).expanduser() / parent / self.folder for parent in ("data", "."))
        return next((str(folder) for folder in folders if folder.is_dir()), source)

    def _read(self, source: str, split: Split) -> Rows:
        return read_records(source, split, [self.columns])

    def _own(self, split: Split) -> Rows:
        raise NotImplementedError

    def _row(self, record: Mapping[str, Any]) -> dict[str, Any]:
        raise NotImplementedError


@dataclass(kw_only=True)
class Numbers(ARBench):
    """Guess a secret of different digits. The guess is the reply's last number of that length.

    `success` says whether it was found, and `turns_to_success` counts the turns of those games. The data has the
    column `secret`, or is a bare JSON list. Without data, 100 secrets are kept for evaluation and the others are
    trained on.
    """

    folder: ClassVar[str] = "gn"
    columns: ClassVar[Sequence[str]] = ("secret",)

    digits: Annotated[int, Field(ge=2, le=5)] = 4
    """The number of digits in the secret."""

    def environment(self) -> EnvironmentFactory:
        return partial(GuessingNumbers, self.max_turns)

    def _read(self, source: str, split: Split) -> Rows:
        """The published files are bare lists, not records."""
        path = Path(source).expanduser()
        path = path / f"{split}.json" if path.is_dir() else path
        if path.suffix.lower() == ".json" and path.is_file():
            text = read_text(path, MAX_BYTES)
            with suppress(ValueError, RecursionError):
                listed = json.loads(text)
                if isinstance(listed, list) and listed and not isinstance(listed[0], dict):
                    return [{"secret": secret} for secret in listed]
        return super()._read(source, split)

    def _own(self, split: Split) -> Rows:
        secrets = sorted(all_secrets(self.digits), key=derive_seed)
        held_out = min(_TEST_ROWS, len(secrets) // 5)
        return [{"secret": secret} for secret in (secrets[:held_out] if split == "test" else secrets[held_out:])]

    def _row(self, record: Mapping[str, Any]) -> dict[str, Any]:
        secret = str(record["secret"]).strip().zfill(self.digits)  # a spreadsheet drops a leading zero
        if not re.fullmatch("[0-9]+", secret) or not len(secret) == len(set(secret)) == self.digits:
            raise ValueError(f"{repr(record['secret'])[:40]} is not {self.digits} different digits")
        return {"secret": secret}


@dataclass(kw_only=True)
class Detective(ARBench, ListedMoves):
    """In each turn, name a suspect and ask one question. `success` says whether the murderer was named in the end.

    The host answers as that suspect, who knows their own story and interview. The data has the columns
    `initial_information`, `suspects` and `label`. Without data, cases are generated, each with one false alibi.
    """

    folder: ClassVar[str] = "dc"
    columns: ClassVar[Sequence[str]] = ("initial_information", "suspects", "label")

    def environment(self) -> EnvironmentFactory:
        return partial(DetectiveCase, self.max_turns, self.offers_choices)

    def _own(self, split: Split) -> Rows:
        return [made_up_case(split, number) for number in range(_TEST_ROWS if split == "test" else _TRAIN_CASES)]

    def _row(self, record: Mapping[str, Any]) -> dict[str, Any]:
        return case_of(record)


@dataclass(kw_only=True)
class Situations(ARBench):
    """Ask a host questions, to which it says Yes, No or Unknown, and then tell the story behind a puzzle.

    Both of AR-Bench's scores are reported. `word_f1` is the default reward, because `character_f1` tells stories
    apart poorly. The data has the columns `surface` and `bottom`. Without data, each split has six model-written
    puzzles.
    """

    folder: ClassVar[str] = "sp"
    columns: ClassVar[Sequence[str]] = ("surface", "bottom")

    score: Literal["word_f1", "character_f1"] = "word_f1"
    """Which of the two F1 scores of the told story is the reward."""

    def environment(self) -> EnvironmentFactory:
        return partial(SituationPuzzle, self.max_turns, self.score)

    def _own(self, split: Split) -> Rows:
        puzzles = read_rows(str(Path(__file__).parent / "samples" / "situation_puzzles.jsonl"))
        return puzzles[split == "test" :: 2]

    def _row(self, record: Mapping[str, Any]) -> dict[str, Any]:
        for column in self.columns:
            if not (isinstance(record[column], str) and record[column].strip()):
                raise ValueError(f"its '{column}' has no text")
        return {column: record[column] for column in self.columns}


BENCHMARKS: dict[str, Callable[..., Benchmark]] = {
    "arbench-numbers": Numbers,
    "arbench-detective": Detective,
    "arbench-situations": Situations,
}
