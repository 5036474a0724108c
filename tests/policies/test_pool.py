"""Policies that share an engine answer as they would alone."""

import shutil

import pytest

from dice import Server, Team, UserError
from dice.engine.local import LocalEngine
from dice.policies.pool import PolicyPool
from dice.policies.reader import read_policies
from dice.trainers import DicePCTrainer
from tests import tiny, training
from tests.selection.runs import output, refusal, write_recipe

ROWS = [{"prompt": text} for text in ("a b", "c", "d e f", "a b")]
SHORT = {"max_completion_length": 4, "max_message_length": 2}


def save_team(folder, model, **settings):
    team = Team(model, num_agents=2, **SHORT, **settings)
    for agent in team.agents:
        team.engine.add_adapter(agent.name, tiny.lora())
    team.save_pretrained(folder)


def texts(replies):
    return [list(reply.candidates) for reply in replies]


def test_teams_share_one_model_and_its_batches(tiny_folder, monkeypatch):
    save_team("one", tiny_folder)
    save_team("two", tiny_folder)
    training.trainer(model=tiny_folder, kind=DicePCTrainer, max_steps=1, output_dir="pc", precision="auto").train()
    listed = [{"name": name, "team": f"./{name}"} for name in ("one", "two", "pc")] + [{"name": "base", **SHORT}]
    alone = {name: Team.from_pretrained(name) for name in ("one", "two", "pc")}
    alone["base"] = Team(tiny_folder, num_agents=1, coordinator=False, **SHORT)
    expected = {name: texts(team.generate(ROWS, temperature=0.8, seed=3)) for name, team in alone.items()}
    assert expected["one"] != expected["two"]

    pool, batches = PolicyPool(read_policies(listed, {}, {"model": tiny_folder, "answer_temperature": 0.8})), []
    generate = LocalEngine.generate
    monkeypatch.setattr(LocalEngine, "generate", lambda self, asked: batches.append(self) or generate(self, asked))
    made = pool.answer(dict.fromkeys(alone, (ROWS, 3)))
    assert {name: texts(answers) for name, answers in made.items()} == expected
    assert len(batches) == 2 and batches[0] is batches[1]  # the coordinators' round, and the executors'


def test_a_trained_winner_is_saved_with_its_own_adapters(tiny_folder, capsys):
    save_team("one", tiny_folder, min_completion_length=4)
    save_team("two", tiny_folder, min_completion_length=4)
    policies = [{"team": "one", "max_completion_length": 1}, {"team": "two"}]
    recipe = write_recipe(None, policies=policies, temperature=None, num_agents=5)
    assert output(capsys, "select", recipe)["winner"] == "two"
    assert texts(Team.from_pretrained("run").generate(ROWS)) == texts(Team.from_pretrained("two").generate(ROWS))
    inside = "policies=[{name: a, team: ./run}, {name: b, team: ./one}]"
    assert "Choose another output_dir" in refusal(capsys, "select", recipe, inside, "overwrite=true")
    assert "Name it with `team`" in refusal(capsys, "select", write_recipe("./one", output_dir="other"))


def test_a_saved_teams_server_needs_trust(stand_in):
    Team(Server(stand_in.url, "m"), num_agents=1, coordinator=False).save_pretrained("remote")
    policies = read_policies([{"name": "a", "team": "./remote"}], {"top_p": [0.5, 1]}, {})
    with pytest.raises(UserError, match="trust_servers"):
        PolicyPool(policies)
    assert not stand_in.requests
    assert (
        PolicyPool(policies, trust_servers=True).answer({"a / top_p=1": (ROWS, 0)})["a / top_p=1"][1].text == "C."
    )


def test_a_rule_that_was_not_saved_is_not_guessed(tiny_folder):
    Team(tiny_folder, aggregation=lambda candidates: "").save_pretrained("custom")
    listed, grid = [{"name": "a", "team": "./custom"}], {"top_k": [1, 2]}
    with pytest.raises(UserError, match="Give an `aggregation`"):
        PolicyPool(read_policies(listed, grid, {}))
    assert len(PolicyPool(read_policies(listed, grid, {"aggregation": "majority_vote"})).teams) == 2


def test_a_grid_multiplies_the_list_and_duplicates_merge():
    listed = [{"name": "a", "guardrail": "No."}, {"name": "b"}, {"name": "twin", "guardrail": "No."}]
    shared = {"model": "m", "system_prompt": "Hi.", "answer_temperature": 0.3}
    policies = read_policies(listed, {"temperature": {"cold": 0, "hot": 2}}, shared)
    assert [(p.name, p.settings.members[0].role, p.settings.answer_temperature) for p in policies] == [
        ("a / cold", "Hi.\n\nNo.", 0),
        ("a / hot", "Hi.\n\nNo.", 2),
        ("b / cold", "Hi.", 0),
        ("b / hot", "Hi.", 2),
    ]


def test_the_finalists_of_an_optimisation_are_policies(tiny_folder, capsys):
    save_team("one", tiny_folder, min_completion_length=9, coordinator=False)
    search = {"parameters": {"max_completion_length": [1, 9]}, "budget": 24, "eval_runs": 2, "eval_rounds": 1}
    task = {"data": {"train": "words.csv", "template": "e {word}"}, "reward": "mine.py:words"}
    keys = {"world": "team", "team": "one", "prompts_per_round": 1, "policies": None, "judge": None}
    tuned = output(capsys, "optimize", write_recipe(None, **keys, **task, **search))
    result = output(capsys, "select", tuned["finalists_recipe"], "output_dir=chosen")
    winner = Team.from_pretrained("chosen")
    assert result["winner"] != "start" and winner.adapters == ["agent_0", "agent_1"]
    assert winner.settings.max_completion_length == result["winner_keys"]["max_completion_length"] > 4


def test_a_team_whose_base_has_changed_is_refused_unless_that_model_is_named(tiny_folder, caplog):
    save_team("one", str(shutil.copytree(tiny_folder, "base")))
    other = tiny.model()
    other.get_input_embeddings().weight.data += 1
    other.save_pretrained("base")
    with pytest.raises(UserError, match="Its files have changed"):
        PolicyPool(read_policies([{"team": "./one"}], {}, {"model": tiny_folder}))
    PolicyPool(read_policies([{"team": "./one", "model": "base"}], {}, {}))
    assert "Its weights differ" in caplog.text
