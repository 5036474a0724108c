"""Tables as spreadsheets save them: CSV, TSV and xlsx. Every cell is the text that was typed into it."""

import csv
import io
import re
import warnings
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, time
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any
from zipfile import BadZipFile, ZipFile

from dice.data.files import format_of
from dice.data.limits import MAX_BYTES, MAX_CELL_CHARACTERS, MAX_COLUMNS, check_rows, check_size
from dice.errors import UserError, first_line
from dice.extras import require

Line = tuple[int, list[str]]  # a line number and its cells

_HEADER_SEARCH_LINES = 20
_HEADER_SEARCH_CHARACTERS = 2**20
_NO_SEPARATOR = "\x1f"
_NAME = re.compile(r"(?:[^\W\d][\w.-]*(?: [\w.-]+){0,2})?")  # what a column may be called

_PLAIN_NUMBER = re.compile(r"(0+)(?:\.(0+))?(%?)")  # a cell's format, such as 000, 0.00 or 0%


def plain(name: str) -> str:
    """A column's name, whatever its case and however its words are joined."""
    return re.sub(r"[\s_\ufeff-]+", "", name).casefold()


def is_table(text: str, needed: Sequence[str], likely: Sequence[str]) -> bool:
    """Whether a `.txt` file has a header. If not, each of its lines is a prompt."""
    top = [line for line in re.split("[\r\n]", text[:_HEADER_SEARCH_CHARACTERS]) if line.strip()][
        :_HEADER_SEARCH_LINES
    ]
    wanted, known = set(map(plain, needed or ["prompt"])), set(map(plain, [*needed, *likely]))
    if top and plain(top[0].strip('"')) in wanted:
        return True
    for separator in "\t,;|":
        lines = [[cell.strip(' "') for cell in line.split(separator)] for line in top]
        for cells in lines:
            names = set(map(plain, cells))
            if len(cells) > 1 and (len(names & known) > 1 or (names & known and all(map(_NAME.fullmatch, cells)))):
                return True
        is_prose = separator != "\t" and any(f"{separator} " in line for line in top[:1])
        is_even = len(lines) > 1 and len(lines[0]) > 1 and all(len(cells) >= len(lines[0]) for cells in lines[:2])
        if is_even and not is_prose and all(map(_NAME.fullmatch, lines[0])):
            return True
    return any(plain(line) in wanted - {"answer"} for line in top)  # one column, under a title


def read_delimited(
    path: Path, text: str, needed: Sequence[str], likely: Sequence[str] = ()
) -> list[dict[str, Any]]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_CELL_CHARACTERS))
    text = text.rstrip("\x1a")  # DOS ends a file with this

    def fitness(separator: str) -> tuple[int, int]:
        return header_fitness(_split(path, text[:_HEADER_SEARCH_CHARACTERS], separator), [*needed, *likely])

    separator = max("\t,;|" if format_of(path) == ".tsv" else ",;\t|", key=fitness)
    if fitness(separator) == fitness(_NO_SEPARATOR) == (1, 1):  # a list of prompts, whose commas are text
        separator = _NO_SEPARATOR
    try:
        return records(path, _split(path, text, separator, strict=True), needed, likely)
    except _BadQuotes:
        if separator not in ("\t", _NO_SEPARATOR):
            raise  # few quote a TSV or a list
        return records(path, _split(path, text, separator, quoting=csv.QUOTE_NONE), needed, likely)


class _BadQuotes(UserError):
    pass


def _split(path: Path, text: str, separator: str, **dialect: Any) -> Iterator[Line]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True, **dialect)
    start = 1
    try:
        for cells in reader:
            yield from filled([(start, cells)])
            start = reader.line_num + 1
    except csv.Error as error:
        raise _BadQuotes(f"{path}, line {start}: {error}. Check the quotation marks.") from None


def filled(lines: Iterable[Line]) -> Iterator[Line]:
    return (line for line in lines if any(cell.strip() for cell in line[1]))


def header_fitness(lines: Iterable[Line], needed: Sequence[str]) -> tuple[int, int]:
    """How many of the needed columns the header has, and whether it has one name or more."""
    top = list(islice(lines, _HEADER_SEARCH_LINES))
    return _fitness(_header(top, needed), needed) if top else (0, 0)


def _fitness(line: Line, needed: Sequence[str]) -> tuple[int, int]:
    names = set(map(plain, line[1])) - {""}
    return len(names & set(map(plain, needed))), min(len(names), 2)


def _header(top: list[Line], needed: Sequence[str]) -> Line:
    """A title may stand above the header, so take the first line that looks most like one."""
    named = max(top, key=lambda line: _fitness(line, needed)[0])
    return named if _fitness(named, needed)[0] else max(top, key=lambda line: _fitness(line, needed))


def records(
    path: Path, lines: Iterable[Line], needed: Sequence[str], likely: Sequence[str] = ()
) -> list[dict[str, Any]]:
    lines = iter(lines)
    if not (top := list(islice(lines, _HEADER_SEARCH_LINES))):
        return []
    start, header = _header(top, [*needed, *likely])
    names = [cell.strip().lstrip("\ufeff") for cell in header]
    if len(names) > MAX_COLUMNS:
        raise UserError(f"{path}, line {start}: there are more than the limit of {MAX_COLUMNS:,} columns.")
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        raise UserError(f"{path}, line {start}: two columns are called '{twice[0]}'. Rename one.")
    wanted = set(map(plain, needed))
    last_needed = max((i for i, name in enumerate(names) if plain(name) in wanted), default=-1)
    rows: list[dict[str, Any]] = []
    for number, cells in chain(top, lines):
        if number <= start or [cells[0].lstrip("\ufeff"), *cells[1:]] == header:  # files joined end to end
            continue
        if any(cell.strip() for cell in cells[len(names) :]):
            raise UserError(
                f"{path}, line {number}: {len(cells)} values under {len(names)} columns. Put quotation marks "
                "around a value that holds the separator."
            )
        if len(cells) <= last_needed:
            raise UserError(
                f"{path}, line {number}: there is no value for '{names[last_needed]}'. Add or remove it."
            )
        cells += [""] * (len(names) - len(cells))
        rows.append({name: cell.strip() for name, cell in zip(names, cells, strict=False) if name})
        check_rows(path, len(rows))
    return rows


def read_workbook(
    path: Path, needed: Sequence[str], likely: Sequence[str] = (), content: IO[bytes] | None = None
) -> list[dict[str, Any]]:
    """The first sheet whose header has the most of the needed columns.

    A number keeps the zeros and the percent sign of its format, and is never rounded. A formula gives the value
    that was saved with it.
    """
    load_workbook = require("openpyxl", "xlsx").load_workbook
    try:
        with content or path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # they are about styles, and about saving
            check_size(path, sum(part.file_size for part in ZipFile(file).infolist()), MAX_BYTES)
            sheets = [_lines(sheet) for sheet in load_workbook(file, read_only=True, data_only=True).worksheets]
    except UserError:
        raise
    except (BadZipFile, LookupError, OSError, ValueError, TypeError, SyntaxError, EOFError, zlib.error) as error:
        raise UserError(f"{path} is not an xlsx workbook that can be read. ({first_line(error)})") from None
    best = max(filter(None, sheets), key=lambda lines: header_fitness(lines, [*needed, *likely])[0], default=[])
    return records(path, best, needed, likely)


def as_text(value: Any) -> str:
    is_day = isinstance(value, datetime) and value.time() == time()
    return str(value.date() if is_day else value)


def _lines(sheet: Any) -> list[Line]:
    sheet.reset_dimensions()  # some programs state too few rows, and others a million empty ones
    lines = list(filled((n, [_shown(cell) for cell in row]) for n, row in enumerate(sheet.iter_rows(), 1)))
    width = max((len(cells) for _, cells in lines), default=0)
    return [(number, cells + [""] * (width - len(cells))) for number, cells in lines]


def _shown(cell: Any) -> str:
    value = cell.value
    if isinstance(value, bool):
        return str(value).upper()
    if not isinstance(value, int | float):
        return "" if value is None else as_text(value)
    form = _PLAIN_NUMBER.fullmatch(cell.number_format)
    zeros, decimals, percent = form.groups("") if form else ("", "", "")
    value *= 100 if percent else 1
    if isinstance(value, int) and not decimals:
        return f"{value:0{len(zeros) + (value < 0)}}{percent}"
    exact, padded = f"{value:.15g}", f"{value:.{len(decimals)}f}"  # Excel keeps 15 digits
    return (padded if form and float(padded) == float(exact) else exact) + percent
