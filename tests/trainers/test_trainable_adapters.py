"""Warm starts, shared adapters, frozen agents, and agents on several models."""

import json
from pathlib import Path

import pytest
import torch
from peft import PeftModel, get_peft_model
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM, AutoModelForSeq2SeqLM

from dice import Team, UserError
from dice.engine.records import Request, Sampling
from dice.policies.pool import PolicyPool
from dice.policies.reader import read_policies
from dice.recipes.cli import main
from dice.team.prompts import scene_of
from dice.trainers import DiceFTConfig, DicePCTrainer, GRPOTrainer
from tests import tiny, training
from tests.pages import blocks

load = AutoModelForCausalLM.from_pretrained
pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("dice.trainers.base.write_report", lambda folder: None)


def trainer(model, **settings):
    small = {"num_agents": None, "max_steps": 1, "prompts_per_step": 2, "stability_steps": None}
    return training.trainer(model=model, **{**small, **settings})


def adapter(base, folder, rank):
    model = load(base)
    torch.manual_seed(rank)
    get_peft_model(model, tiny.lora(r=rank)).save_pretrained(folder)
    return PeftModel.from_pretrained(load(base), folder).eval()


def saved_model(folder, architecture, **changes):
    tiny.model(architecture, **changes).save_pretrained(folder)
    tiny.tokenizer().save_pretrained(folder)
    return folder


def under(plain, completion):
    _, prompt, tokens = completion.span
    return tiny.stock_logits(plain.eval(), prompt, tokens).log_softmax(-1)[range(len(tokens)), tokens]


def sample(engine, agent):
    return engine.generate([Request("a b c", agent, Sampling(3, 3))])[0][0]


def assert_is(engine, agent, plain):
    made = sample(engine, agent)
    assert torch.allclose(torch.tensor(made.logprobs), under(plain, made), atol=1e-4)


def weights(folder):
    return torch.cat([w.flatten() for _, w in sorted(load_file(f"{folder}/adapter_model.safetensors").items())])


def test_an_agent_starts_from_an_adapter_which_is_its_reference(tiny_folder):
    start, agent = adapter(tiny_folder, "sft", 3), {"name": "start", "adapter": "sft"}
    team = Team(tiny_folder, agents=[agent], precision="fp32")
    team.save_pretrained("team")
    for model in (start, load("sft"), "sft", tiny_folder, "team", team):
        made = trainer(model, agents=[agent if model == tiny_folder else {"name": "start"}], kind=GRPOTrainer)
        engine = made.team.engine
        assert_is(engine, "start", start)
        for weight in engine.network.adapters.weights():
            weight.data.mul_(2)
        moved = sample(engine, "start")
        assert torch.allclose(engine.score([moved]).reference_logprobs, under(start, moved), atol=1e-4)
        assert not torch.allclose(torch.tensor(moved.logprobs), under(start, moved), atol=1e-2)
    assert_is(team.engine, "start", start)


def test_a_mixed_cast_trains_saves_resumes_and_exports(tiny_folder):
    frozen, _ = adapter(tiny_folder, "two", 2), adapter(tiny_folder, "six", 6)
    agents = [
        {"name": "owner", "adapter": "six", "temperature": 0.7},
        {"name": "twin", "shares": "owner", "role": "d"},
        {"name": "fixed", "adapter": "two", "train": False},
        {"name": "junior", "model": saved_model("t5", "t5", d_model=16), "train": True},
        {"name": "guest", "model": "t5"},
    ]
    settings = {"agents": agents, "group_weight": 0.5, "lr_scheduler_type": "constant", "average_share": 0}
    settings |= {"kl_budget": None, "num_minibatches": 1, "max_completion_length": 2}
    whole = trainer(tiny_folder, max_steps=2, output_dir="whole", **settings)
    whole.train()
    trainer(tiny_folder, **settings).train()
    trainer(tiny_folder, max_steps=2, **settings).train(resume_from_checkpoint=True)

    assert sorted(path.name for path in Path("out/agents").iterdir()) == ["fixed", "junior", "owner"]
    assert all(weights(f"out/agents/{name}").equal(weights(f"whole/agents/{name}")) for name in ("owner", "junior"))
    assert weights("out/agents/fixed").equal(weights("two")) and not weights("out/agents/owner").equal(
        weights("six")
    )
    loaded = Team.from_pretrained("out", precision="fp32")
    assert loaded.generate(["a b", "c"], temperature=1) == whole.team.generate(["a b", "c"], temperature=1)
    assert_is(loaded.engine, "fixed", frozen)

    for name in ("twin", "junior"):
        assert main(["export", "out", "--agent", name, "--output", name]) == 0
    assert_is(loaded.engine, "owner", load("twin"))
    junior, engine = AutoModelForSeq2SeqLM.from_pretrained("junior"), loaded.local_engine(loaded.agents[3].model)
    assert_is(engine, "junior", junior)
    assert not torch.allclose(*(under(m, sample(engine, "junior")) for m in (junior, tiny.model("t5", d_model=16))))

    PeftModel.from_pretrained(load(tiny_folder), "out/agents/owner").save_pretrained("six")
    with pytest.raises(UserError, match="started from other adapters"):
        trainer(tiny_folder, max_steps=3, **settings).train(resume_from_checkpoint=True)


def test_an_agent_on_another_model_learns_as_it_would_alone(tiny_folder):
    other, settings = saved_model("other", "qwen3", hidden_size=16), {"kind": GRPOTrainer}
    adapter(other, "sft", 2)
    junior = {"name": "junior", "adapter": "sft"}
    trainer(other, agents=[junior], output_dir="alone", **settings).train()
    trainer(tiny_folder, agents=[{"name": "senior"}, {**junior, "model": other, "train": True}], **settings).train()
    assert torch.allclose(weights("out/agents/junior"), weights("alone/agents/junior"), atol=1e-5)
    assert not torch.allclose(weights("out/agents/junior"), weights("sft"), atol=1e-3)


def test_a_shared_adapter_learns_from_every_role(tiny_folder):
    def only_the_twin(completions, agent, **_):
        return [score * (name == "twin") for score, name in zip(training.letters(completions), agent, strict=True)]

    for folder, shares in (("shared", "owner"), ("apart", None)):
        agents = [{"name": "owner"}, {"name": "twin", "shares": shares}]
        made = trainer(tiny_folder, reward=only_the_twin, agents=agents, kind=GRPOTrainer, output_dir=folder)
        before = training.adapter_weights(made, "owner")
        made.train()
        assert before.equal(training.adapter_weights(made, "owner")) == (shares is None)


def test_resuming_keeps_a_changed_base_and_refuses_another(tiny_folder, capsys):
    merged = adapter(tiny_folder, "sft", 2).merge_and_unload()
    trainer(merged, num_agents=1).train()
    copies = list(Path("out").rglob("model.safetensors"))
    assert len(copies) == 2 and copies[0].samefile(copies[1])
    with pytest.raises(UserError, match=r"not the one.*stored_model"):
        trainer(tiny_folder, num_agents=1, max_steps=2).train(resume_from_checkpoint=True)
    trainer("out/stored_model", num_agents=1, max_steps=2).train(resume_from_checkpoint=True)
    assert_is(Team.from_pretrained("out", precision="fp32").engine, None, merged)


def test_agents_sample_in_their_own_ways(tiny_folder):
    agents = [
        {"name": "brief", "max_completion_length": 1, "temperature": 0.5, "answer_temperature": 0.2, "stop": "p"}
    ]
    team = Team(
        tiny_folder, agents=[*agents, {"name": "usual"}], coordinator=False, max_completion_length=3, stop="o"
    )
    usual, brief = {"max_tokens": 3, "stop": ("o",)}, {"max_tokens": 1, "stop": ("p",)}
    for sampling, temperatures in (
        (team.settings.sampling, (0.5, 1)),
        (team.sampling_at(None), (0.2, 0)),
        (team.sampling_at(0), (0, 0)),
    ):
        [step] = team.act([scene_of({"prompt": "a"}, team.settings)], [0], sampling)
        expected = [Sampling(temperature=t, **own) for t, own in zip(temperatures, (brief, usual), strict=True)]
        assert [turn.sampling for turn in step.turns] == expected


@pytest.mark.parametrize(
    ("second", "settings", "cause"),
    [
        ({"shares": "firts"}, {}, "Did you mean 'first'"),
        ({"shares": "second"}, {}, "no other agent"),
        ({"shares": "first", "train": False}, {}, "only there"),
        ({"shares": "first", "adapter": "sft"}, {}, "only there"),
        ({"model": {"url": "http://127.0.0.1:1/v1", "model": "m"}, "train": True}, {}, "on a server"),
        ({"train": False}, {"aggregation": "critic"}, "only agents that are trained"),
    ],
)
def test_a_cast_that_makes_no_sense_is_refused(second, settings, cause):
    with pytest.raises(UserError, match=cause):
        DiceFTConfig(agents=[{"name": "first"}, {"name": "second", **second}], **settings)


def test_a_start_that_the_run_would_remove_is_refused(tiny_folder):
    trainer(tiny_folder, agents=[{"name": "agent_0"}]).train()
    for model, agents in (
        ("out", [{"name": "agent_0"}]),
        (tiny_folder, [{"name": "a", "adapter": "out/agents/agent_0"}]),
    ):
        with pytest.raises(UserError, match="Choose another output_dir"):
            trainer(model, overwrite=True, agents=agents).train()
    assert Team.from_pretrained("out").adapters == ["agent_0"]


def test_a_recipe_starts_from_a_team_or_from_an_adapter_beside_it(tiny_folder):
    start = adapter(tiny_folder, "project/sft", 2)
    Path("project/rows.jsonl").write_text('{"prompt": "a b", "answer": "never"}')
    recipe = {"model": tiny_folder, "data": {"train": "rows.jsonl"}, **training.SMALL, "max_steps": 1}
    recipe |= {
        "num_agents": 1,
        "agents": [{"name": "solver", "role": "d", "adapter": "sft"}],
        "prompts_per_step": 1,
    }
    Path("project/first.yaml").write_text(json.dumps(recipe))
    Path("project/second.yaml").write_text(json.dumps({**recipe, "model": "out", "agents": [{"name": "solver"}]}))
    assert main(["train", "project/first.yaml"]) == 0
    assert main(["check", "project/second.yaml"]) == 1  # it runs, and finds no signal
    assert main(["train", "project/second.yaml", "output_dir=later"]) == 0
    team = Team.from_pretrained("later", precision="fp32")
    assert_is(team.engine, "solver", start)  # no answer was right, so the agent is still at its start
    assert team.agents[0].role == "d"


def first_round(tiny_folder):
    """A team whose agent `a` has gone on from `sft`, and whose agent `b` has another adapter."""
    adapter(tiny_folder, "sft", 2)
    trained, _ = adapter(tiny_folder, "trained", 3), adapter(tiny_folder, "other", 4)
    agents = [{"name": "a", "adapter": "trained"}, {"name": "b", "adapter": "other"}, {"name": "c", "shares": "a"}]
    team = Team(tiny_folder, agents=agents, precision="fp32", coordinator=False)
    team.save_pretrained("first")
    return team, trained


def ways_to_start(team):
    def policy(agents):
        return PolicyPool(read_policies([{"team": "first", "agents": agents}], {}, {})).teams["first"]

    return [
        lambda agents: trainer("first", agents=agents).team,
        lambda agents: trainer(team, agents=agents).team,
        lambda agents: trainer("first", agents=agents, kind=DicePCTrainer).team,
        lambda agents: Team.from_pretrained("first", agents=agents, precision="fp32"),
        policy,
    ]


def test_a_trained_team_wins_over_any_other_start(tiny_folder, caplog):
    team, trained = first_round(tiny_folder)
    a, b, c = {"name": "a", "adapter": "sft"}, {"name": "b"}, {"name": "c", "shares": None}
    other = saved_model("qwen", "qwen3")
    for start in ways_to_start(team):
        caplog.clear()
        made = start([a, b, c])
        assert caplog.text.count("its `adapter` (sft) is not used") == 1
        for name in "ac":  # one that stops sharing keeps what it had
            ours = made.engine.network.adapters.parameters[name].values()
            assert sum(w.sum() for w in ours).item() == pytest.approx(weights("trained").sum().item(), abs=1e-4)
        with pytest.raises(UserError, match="`shares: a` would throw away"):
            start([a, {**b, "shares": "a"}, c])
        with pytest.raises(UserError, match="trained on another model"):
            start([a, {**b, "model": other, "train": True}, c])
    assert_is(trainer("first", agents=[a, b, {"name": "c"}]).team.engine, "a", trained)


def test_a_second_round_resumes_from_the_start_that_it_began_with(tiny_folder, monkeypatch):
    first_round(tiny_folder)
    agents = [{"name": "a", "adapter": "sft"}, {"name": "b"}, {"name": "c", "shares": "a"}]
    small = {"agents": agents, "kind": GRPOTrainer, "prompts_per_step": 1, "max_completion_length": 1}
    with monkeypatch.context() as patch:  # in earlier releases, `adapter` won
        patch.setattr("dice.trainers.runtime.assembly.keep_trained", lambda agents, owners: agents)
        trainer("first", output_dir="earlier", **small).train()
    trainer("first", output_dir="now", **small).train()
    for folder, start in (("earlier", "sft"), ("now", "trained")):
        resumed = trainer("first", output_dir=folder, max_steps=2, **small).train(resume_from_checkpoint=True)
        assert resumed.global_step == 2 and weights(f"{folder}/agents/a").shape == weights(start).shape
    anew = trainer("first", output_dir="earlier", overwrite=True, **small)
    assert len(training.adapter_weights(anew, "a")) == len(weights("trained"))


def test_an_adapter_that_is_given_as_the_model_is_not_lost(tiny_folder, caplog):
    first_round(tiny_folder)
    a, b = {"name": "a", "adapter": "sft"}, {"name": "b"}
    for model, agents in (
        ("trained", [a]),
        ("first/agents/a", [a, b]),
        (tiny_folder, [{**a, "model": "trained"}, b]),
    ):
        with pytest.raises(UserError, match="'a' has two starts"):
            trainer(model, agents=agents)
    caplog.clear()
    trainer("trained", agents=[a, b])
    assert "in place of the adapter that came with its model" in caplog.text


def test_the_docs_go_from_supervised_fine_tuning_to_dice_ft(tiny_folder):
    example, names = blocks("guides/models.md", "python")[0], {}
    example = example.replace("HuggingFaceTB/SmolLM2-135M-Instruct", tiny_folder).replace(
        "max_steps=10", "max_steps=1"
    )
    exec(example.replace("coordinator=False", "coordinator=False, prompts_per_step=1, precision='fp32'"), names)
    team, sft = Team.from_pretrained("out", precision="fp32"), names["sft"].model
    assert_is(team.engine, None, sft)
    assert_is(team.engine, "agent_0", sft)  # no answer was right, so the agents are still at their start
    assert not torch.allclose(
        *(under(model, sample(team.engine, None)) for model in (sft, tiny.model())), atol=1e-3
    )
