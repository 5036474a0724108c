"""The guide to selection runs, and `help(select)` explains every key and field."""

from pathlib import Path

from dice import Team
from dice.options import keys_of
from dice.recipes.loading.jobs import SelectionJob
from dice.selection import Selection, select
from dice.selection.api import SelectRecipe
from dice.selection.judges.duel import as_text
from dice.selection.methods.table import SAMPLERS
from tests.pages import blocks, explained
from tests.selection.runs import output, write_recipe

PAGE = "guides/selection.md"


def test_the_python_examples(capsys):
    exec("\n".join(blocks(PAGE, "python")), {})
    assert "'new'" in capsys.readouterr().out


def test_the_recipes_are_valid(tiny_folder):
    for name in ("questions.csv", "held_out.csv"):
        Path(name).write_text("question,answer\na,b\n")
    for agents, folder in enumerate(["runs/dice", "runs/dice/checkpoints/step-000010"], 1):
        Team(tiny_folder, num_agents=agents).save_pretrained(folder)
    checkpoints, _, improving = blocks(PAGE, "yaml")  # test_judge_reward.py trains on the second
    for text, count in [(checkpoints, 3), (improving, 1)]:
        Path("r.yaml").write_text(text)
        job = SelectionJob("r.yaml", [])
        assert (len(job.policies), as_text(job.tasks[0].prompt)) == (count, "Question: a")


def test_every_key_is_described(tiny_folder, capsys):
    result = output(capsys, "select", write_recipe(tiny_folder, budget=1))
    assert {*keys_of(SelectRecipe), *SAMPLERS, *result} <= explained(select, Selection)
