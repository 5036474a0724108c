"""A small trial of a program with `dice check`."""

import json
from pathlib import Path

import yaml

from dice.recipes.cli import main
from dice.recipes.commands.check import describe
from tests import programs, training

CODE = """
from tests.programs import rewarded

async def solve(row, client):
    with open("played.txt", "a") as file:
        print(row["prompt"], file=file)
    return await rewarded(row, client)
"""


def test_a_smaller_trial_shows_its_progress_and_names_an_idle_agent(tiny_folder, capsys):
    Path("mine.py").write_text(CODE)
    Path("rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in training.ROWS))
    recipe = {"model": tiny_folder, "program": "mine.py:solve", "agents": [*programs.AGENTS, {"name": "ghost"}]}
    recipe |= {"data": {"train": "rows.jsonl", "eval": "rows.jsonl"}, "keep_best": True, "use_cpu": True}
    recipe |= {"max_steps": 10, "prompts_per_step": 8, "num_generations": 3, "max_completion_length": 4}
    Path("r.yaml").write_text(yaml.safe_dump(recipe))

    main(["check", "r.yaml", "--prompts", "2", "--json"])
    said = capsys.readouterr()
    result = json.loads(said.out)
    trial = result["trial"]
    assert len(Path("played.txt").read_text().splitlines()) == 2 * 3 + 2 * 3  # the checklist, and the step
    assert "prompts 1 to 2, of 2" in said.err and "Timing one step of training, on 2 prompts" in said.err
    assert trial["run_seconds"] == trial["step_seconds"] * 10 * 4
    assert trial["never_called"] == ["ghost"] and "No rollout called 'ghost'" in describe(result)
    assert main(["check", "r.yaml", "--prompts", "0"]) == 2 and "at least 1" in capsys.readouterr().err
