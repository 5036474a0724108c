"""The code of the guide to tuning prints what it says, and every key and field is described."""

import re
import shlex
from pathlib import Path

from dice.design import SupplyChain, optimize
from dice.design.settings import SearchSettings
from dice.design.study import METHODS
from dice.options import keys_of
from dice.recipes.cli import main
from tests.design.worlds import QUICK
from tests.pages import blocks, explained, quoted

PAGE = "guides/tuning.md"
PROGRAM = """
def solve(row, client, documents=3):
    messages = [{"role": "user", "content": row["prompt"]}]
    reply = client.chat.completions.create(model="solver", messages=messages, max_tokens=2)
    return reply.choices[0].message.content
"""


def test_the_examples_print_what_their_comments_say(capsys):
    code = "\n".join(blocks(PAGE, "python"))
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^print.*  # (.*)", code, re.MULTILINE)


def test_the_recipes_run(tiny_folder):
    Path("fishery.py").write_text(blocks(PAGE, "python")[0].partition("result =")[0])
    Path("mine.py").write_text(PROGRAM)
    for name, prompt in [("train.csv", "a"), ("test.csv", "b")]:
        Path(name).write_text(f"prompt,answer\n{prompt},c\n")
    for name, recipe in zip(["tune.yaml", "fishery.yaml"], blocks(PAGE, "yaml"), strict=True):
        Path(name).write_text(recipe)
    small = [f"model={tiny_folder}", "eval_runs=2", "eval_rounds=1"]
    tune, choose = (shlex.split(line)[1:] for line in blocks(PAGE, "sh")[0].splitlines())
    assert main([*tune, *small, "budget=40", "prompts_per_round=1"]) == 0
    assert main([*choose, "budget=2"]) == 0
    assert main(["optimize", "fishery.yaml", *small, "budget=4", "model=null"]) == 0


def test_every_key_and_metric_is_described():
    result = optimize(SupplyChain(), budget=6, **QUICK)
    assert {*keys_of(SearchSettings), *result, *result["history"][0], *result["usage"]} <= explained(optimize)
    assert set(METHODS) <= quoted(PAGE)
