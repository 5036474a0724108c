"""A served program gets the row that it was trained on."""

import json

import openai
import pytest

from dice import Team
from dice.errors import UserError
from dice.recipes.cli import main
from dice.team.row_shape import RowShape, row_for
from dice.team.settings import TeamSettings
from tests import programs
from tests.programs import user
from tests.servers import serving

CHAT = [{"role": "system", "content": "Be brief."}, user("new")]
OLD = [user("old")]


@pytest.mark.parametrize(
    ("trained", "template", "expected"),
    [
        ({"prompt": "old", "answer": "old"}, None, {"prompt": "new"}),
        ({"question": "old", "prompt": "old", "hint": "h"}, None, {"question": "new", "prompt": "new"}),
        ({"messages": OLD, "prompt": OLD}, None, {"messages": CHAT, "prompt": CHAT}),
        ({"question": "old", "prompt": OLD}, None, {"question": "new", "prompt": CHAT}),
        ({"task": "old", "answer": "a"}, None, {"task": "new", "prompt": "new"}),
        ({"word": "old"}, "p {word}", {"word": "new", "prompt": "p new"}),
        ({"talk": OLD}, "p {talk}", {"talk": CHAT, "prompt": [CHAT[0], user("p new")]}),
        (None, None, {"prompt": "new"}),
    ],
)
def test_a_question_takes_the_form_and_the_column_that_it_had(trained, template, expected):
    shape = trained and RowShape.of(trained)
    assert row_for(CHAT, {}, shape, TeamSettings(prompt_template=template), raw=False) == expected


def test_an_earlier_team_that_was_trained_on_chats_still_gets_them():
    assert row_for(CHAT, {}, None, TeamSettings(chat=True), raw=False) == {"prompt": CHAT}


def test_what_cannot_be_known_is_refused():
    with pytest.raises(UserError, match="column 'b'"):
        row_for(CHAT, {}, None, TeamSettings(prompt_template="{a} + {b}"), raw=False)


async def hinted(row, client):
    await programs.say(client, "solver", row["question"])
    return f"{row['question']} {row['hint']} {row.get('level')}"


def test_the_shape_is_saved_and_a_missing_column_is_named(tiny_folder, capsys):
    rows = [{"question": "a b", "hint": "c", "level": "d"}] * 2
    programs.trainer(hinted, model=tiny_folder, rows=rows).save_model("out")
    with serving(Team.from_pretrained("out"), program=hinted) as client:

        def ask(**columns):
            return client.chat.completions.create(model="team", messages=CHAT, extra_body={"columns": columns})

        assert ask(hint="e", level="f").choices[0].message.content == "new e f"
        for given, missing in (("level", "hint"), ("hint", "level")):
            with pytest.raises(openai.BadRequestError, match=f"column '{missing}'"):
                ask(**{given: "e"})

    command = ["ask", "out", "new", "--program", f"{__file__}:hinted", "--json", "--column", "level=f"]
    assert main(command) != 0 and "column 'hint'" in capsys.readouterr().err
    assert main([*command, "--column", "hint=e"]) == 0
    assert json.loads(capsys.readouterr().out)["answer"] == "new e f"
