"""Against a stand-in. scripts/check_vllm.py runs a real server."""

import json
import math
from pathlib import Path

import pytest
import torch
from peft import LoraConfig
from transformers import TrainerCallback

from dice import Server, UserError
from dice.engine.local import LocalEngine
from dice.trainers import DiceFTConfig, DiceFTTrainer
from tests import scripted
from tests.training import ROWS, adapter_weights, metrics, trainer


def served(stand_in, **settings):
    settings.setdefault("peft_config", LoraConfig(r=4, target_modules=["k_proj", "down_proj"]))
    return trainer(vllm=Server(stand_in.url, "tiny"), **settings)


def test_an_exact_server_trains_as_the_local_engine_does_through_faults_and_rollbacks(stand_in):
    class Faults(TrainerCallback):
        def on_train_begin(self, *_, **__):
            stand_in.faults = [429, 500, "cut", "empty", "no choices"]

    settings = {
        "max_steps": 4,
        "prompts_per_step": 2,
        "kl_budget": 0.03,
        "max_kl_budget": 0,
        "eval_dataset": ROWS[:2],
    }
    settings["peft_config"] = LoraConfig(r=4, lora_alpha=8, target_modules="all-linear")
    local = trainer(output_dir="local", **settings)
    local.train()
    remote = served(stand_in, callbacks=[Faults()], **settings)
    remote.train()
    assert remote._safeguard.budget.rollbacks and not stand_in.faults
    assert [row["reward"] for row in metrics()] == [row["reward"] for row in metrics("local")]
    assert max(row.get("server/max_logprob_gap", 0) for row in metrics()) < 1e-4
    torch.testing.assert_close(adapter_weights(remote), adapter_weights(local), atol=2e-3, rtol=0)

    loads = [r for r in stand_in.requests if r["path"].endswith("/load_lora_adapter")]
    assert len({r["lora_name"] for r in loads}) == len({r["lora_path"] for r in loads}) == len(loads) >= 2 * 5
    assert not stand_in.loaded and not Path("out/.served").exists()


@pytest.mark.parametrize(("error", "weight"), [(0.2, math.exp(-0.2)), (-0.4, 1.25)])
def test_the_gap_is_measured_and_corrected_up_to_a_cap(error, weight, stand_in):
    class Watched(DiceFTTrainer):
        def compute_advantages(self, batch, values):
            return torch.ones_like(values.q)

        def compute_loss(self, decisions):
            weights.extend(decisions.advantages.tolist())
            return super().compute_loss(decisions)

    weights, stand_in.logprob_error = [], error
    served(stand_in, kind=Watched, max_steps=1, prompts_per_step=1, max_importance_weight=1.25).train()
    assert metrics()[0]["server/logprob_gap"] == pytest.approx(abs(error), abs=1e-4)
    assert (min(weights), max(weights)) == pytest.approx((weight, weight), abs=1e-4)


def test_a_server_that_cannot_be_corrected_for_is_refused(stand_in):
    with pytest.raises(UserError, match="processed_logprobs"):
        served(stand_in, temperature=0.7)
    stand_in.faults = [404]
    with pytest.raises(UserError, match="VLLM_ALLOW_RUNTIME_LORA_UPDATING"):
        served(stand_in).train()
    stand_in.logprob_error = -2
    with pytest.raises(UserError, match="same base model"):
        served(stand_in).train()
    assert not stand_in.loaded and not [each for each in stand_in.requests if each.get("seed")]

    class Swap(TrainerCallback):
        def on_train_begin(self, *_, **__):
            stand_in.logprob_error = 0

        def on_step_end(self, *_, **__):
            stand_in.logprob_error = -2

    with pytest.raises(UserError, match="same base model"):
        served(stand_in, callbacks=[Swap()], overwrite=True, prompts_per_step=1).train()
    assert len(metrics()) == 1


def test_tokens_that_tie_for_the_top_do_not_fail_the_servers_check(stand_in):
    tie = {"index": 0, "token_ids": [3], "logprobs": {"token_logprobs": [math.log(1 / 2)]}}
    stand_in.answer = lambda path, body: {"choices": [tie]}
    served(stand_in, temperature=0.7)
    assert [request["top_k"] for request in stand_in.requests] == [1]


@pytest.mark.parametrize(("ignored", "named"), [("lora", "on down_proj, k_proj,"), ("k_proj", "on k_proj,")])
def test_a_server_that_ignores_an_adapter_is_refused(ignored, named, stand_in):
    stand_in.ignored = ignored
    with pytest.raises(UserError, match=f"ignores its weights.*{named}"):
        served(stand_in).train()
    assert not stand_in.loaded and not Path("out/.served").exists()


@pytest.mark.parametrize("writer", ["fused", "data"])
def test_the_server_gets_weights_that_changed_without_a_new_version(writer, stand_in):
    class Nudge(TrainerCallback):
        def on_step_end(self, *_, **__):
            for weight in made.team.engine.network.adapters.weights():
                weight.data.add_(0.1)

    fused = {"optimizers": (lambda weights: torch.optim.AdamW(weights, 0.05, fused=True), None)}
    changes = fused if writer == "fused" else {"callbacks": [Nudge()], "learning_rate": 0}
    made = served(stand_in, num_agents=1, prompts_per_step=2, kl_budget=None, **changes)
    made.train()
    assert metrics()[1]["kl"] > 1e-3 and metrics()[1]["server/max_logprob_gap"] < 1e-4


def test_a_programs_calls_reach_the_server_without_waiting_for_other_rollouts(stand_in, monkeypatch):
    def program(row, client):
        client.chat.completions.create(model="agent", messages=[{"role": "user", "content": "a"}])
        return 0.0

    monkeypatch.setattr("dice.engine.scheduler.Scheduler._wait_for_silence", lambda _: pytest.fail("it waited"))
    settings = {"agents": [{"name": "agent"}], "num_agents": 1, "prompts_per_step": 1, "kl_budget": None}
    served(stand_in, reward=None, program=program, max_steps=1, **settings).train()
    assert metrics()[0]["program/failed"] == 0
    assert DiceFTConfig(vllm={"url": stand_in.url, "model": "tiny"}).vllm.max_concurrency == 256


def writing_json(stand_in, replies, **settings):
    """A trainer whose program asks for a digit as JSON, and is paid that digit."""
    text = scripted.tokenizer()
    schema = {"type": "object", "properties": {"n": {"enum": [0, 1, 2]}}, "required": ["n"]}
    form = {
        "type": "json_schema",
        "json_schema": {"name": "n", "schema": {**schema, "additionalProperties": False}},
    }

    def program(row, client):
        reply = client.chat.completions.create(
            model="agent", messages=[{"role": "user", "content": "a"}], response_format=form
        )
        replies.append(json.loads(reply.choices[0].message.content))
        return float(replies[-1]["n"])

    stand_in.make_engine = lambda: LocalEngine(scripted.random_model(text), text, device="cpu")
    scripted.random_model(text).save_pretrained("bytes")
    text.save_pretrained("bytes")
    small = {"agents": [{"name": "agent"}], "num_agents": 1, "prompts_per_step": 1, "max_completion_length": 12}
    return served(stand_in, reward=None, model="bytes", program=program, kl_budget=None, **small, **settings)


@pytest.mark.parametrize("takes_grammars", [True, False])
def test_json_goes_to_a_server_that_holds_it_to_its_schema(takes_grammars, stand_in, caplog):
    replies, stand_in.takes_grammars = [], takes_grammars
    writing_json(stand_in, replies, max_steps=1).train()
    assert len(replies) == 4 and all(reply.keys() == {"n"} for reply in replies)
    sent = [each for each in stand_in.requests if "structured_outputs" in each and each["model"] != "tiny"]
    assert (len(sent), caplog.text.count("vLLM cannot make replies in JSON")) == (
        (4, 0) if takes_grammars else (0, 1)
    )
    assert metrics()[0]["server/max_logprob_gap"] == 0  # the server's numbers, from after the mask, are not used


@pytest.mark.parametrize("setting", [{"top_k": 2}, {"top_p": 0.3}, {"repetition_penalty": 2}])
def test_a_filter_is_not_taken_for_another_model(setting, stand_in):
    served(stand_in, max_steps=1, prompts_per_step=1, **setting).train()
    assert metrics()[0]["server/max_logprob_gap"] == 0
