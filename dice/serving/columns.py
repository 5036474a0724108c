"""Telling a program that was sent too few columns from one that is broken."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from dice.tasks.programs import Command, Program
from dice.team.row_shape import MissingColumnError, RowShape
from dice.team.tasks.program_run import is_async


class _AbsentColumnError(KeyError):
    """The row's own, as against that of any other dict in the program."""


class _Row(dict[str, Any]):
    known: tuple[str, ...] = ()  # the columns that it had in training

    def __missing__(self, column: str) -> Any:
        raise _AbsentColumnError(column)

    def get(self, column: str, *default: Any) -> Any:
        """None would go into a prompt unnoticed. But by `answer` a program may tell if it is in training."""
        is_needed = column in self.known and column != "answer" and not default
        return self[column] if is_needed else super().get(column, *default)


class ColumnWatch:
    """Run its `program` in place of the one that it was given, and then `check`. A command cannot be watched."""

    def __init__(self, program: Program, shape: RowShape | None):
        self._given: Any = program
        self._known = tuple(shape.columns if shape else ())
        self._missing: str | None = None
        self.program = program
        if not isinstance(program, Command):
            self.program = self._run_async if is_async(program) else self._run

    def check(self) -> None:
        if self._missing is not None:
            raise MissingColumnError(self._missing) from None

    def _run(self, row: Mapping[str, Any], client: Any) -> Any:
        with self._watching(row) as watched:
            return self._given(watched, client)

    async def _run_async(self, row: Mapping[str, Any], client: Any) -> Any:
        with self._watching(row) as watched:
            return await self._given(watched, client)

    @contextmanager
    def _watching(self, row: Mapping[str, Any]) -> Iterator[_Row]:
        watched = _Row(row)
        watched.known = self._known
        try:
            yield watched
        except KeyError as error:
            # `text.format(**row)` looks in a copy of the row.
            column = error.args[0] if error.args else None
            if isinstance(error, _AbsentColumnError) or (column in self._known and column not in row):
                self._missing = str(column)
            raise
