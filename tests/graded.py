"""What the tests of the graded benchmarks share."""

import json
from pathlib import Path

import pytest

from dice.recipes.cli import main

OWN, PUBLISHED = Path(__file__).parent / "records", Path(__file__).parents[2] / "shared" / "data"
_needs_published = pytest.mark.skipif(not PUBLISHED.is_dir(), reason="the published records are not here")
# A check runs on our own small records, and on the published ones where they are at hand.
on_records = pytest.mark.parametrize(
    "records", [pytest.param(OWN, id="own"), pytest.param(PUBLISHED, id="published", marks=_needs_published)]
)

NAMES = [
    *("gsm8k", "math500", "aime24", "aime25", "math", "zebralogic", "autologi"),
    *("planbench-blocksworld", "planbench-mystery", "planbench-logistics", "travelplanner"),
]


def write(path, *records):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text("".join(json.dumps(record) + "\n" for record in records), encoding="utf-8")
    return str(path)


def score(benchmark, reply, row):
    """The reward, as a trainer asks for it."""
    return benchmark.reward_funcs()[0](completions=[reply], **{key: [value] for key, value in row.items()})[0]


def run(capsys, *argv):
    code, printed = main([*map(str, argv), "--json"]), capsys.readouterr()
    assert code == 0, printed.err
    return json.loads(printed.out)


def grade(capsys, name, data, responses, *options):
    """`responses` are pairs of an id and a response."""
    file = write("responses.jsonl", *({"id": name, "response": text} for name, text in responses))
    return run(capsys, "grade", name, *options, "--data", data, "--responses", file)
