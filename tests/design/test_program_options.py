"""`dice optimize` over a program's own keywords."""

from pathlib import Path

import pytest

from dice import Server, Team, UserError
from dice.design import TeamWorld
from tests import evaluating
from tests.design.worlds import QUICK
from tests.selection.runs import output

ROWS = [{"prompt": letter} for letter in "abcd"]
CODE = """
async def fetch(row, client, documents: int = 1, style="plain", best=0):
    assert type(documents) is int
    await client.chat.completions.create(model="reader", messages=[{"role": "user", "content": style}])
    return float(-abs(documents - best) - (style != "terse"))
"""


def test_the_best_keywords_are_found_and_handed_to_select(stand_in, capsys):
    Path("mine.py").write_text(CODE)
    evaluating.write_recipe(
        ROWS,
        world="team",
        data={"train": "rows.jsonl"},
        model=evaluating.replying(stand_in, lambda prompt: "ok"),
        agents=[{"name": "reader"}],
        program="mine.py:fetch",
        program_options={"best": 3, "documents": 2},
        parameters={"documents": [1, 4], "program_options.style": {"choices": ["terse", "plain"]}},
        prompts_per_round=1,
        budget=40,
        **QUICK,
    )
    result = output(capsys, "optimize", "eval.yaml")
    assert result["start"]["design"] == {"documents": 2, "program_options.style": "plain"}
    assert (result["start"]["value"]["mean"], result["value"]["mean"]) == (-2, 0)
    assert result["design"] == {"documents": 3, "program_options.style": "terse"}
    winner = output(capsys, "select", "out/finalists.yaml")
    assert winner["winner_keys"]["program_options"] == {"documents": 3, "style": "terse"}
    assert max(winner["mean_rewards"]) == 0


def test_whose_a_name_is(stand_in, caplog):
    def program(row, client, top_k=3, temperature=0.5): ...

    def world(**parameters):
        team = Team(Server(stand_in.url, "any"), num_agents=1)
        return TeamWorld(team, None, ROWS, parameters=parameters, program=program)

    assert world(top_k=[1, 9]).parameters["top_k"].start == 3 and not caplog.text
    world(temperature=[0, 1])
    assert "For the program's, write program_options.temperature" in caplog.text
    with pytest.raises(UserError, match="nor a keyword that a program names"):
        world(documents=[1, 4])
    with pytest.raises(UserError, match="documents"):
        world(**{"program_options.documents": [1, 4]})
