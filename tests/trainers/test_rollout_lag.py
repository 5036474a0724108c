"""Rollouts that run during the update, against a stand-in. scripts/check_vllm.py runs a real server."""

import threading
from pathlib import Path

import pytest
import torch
from peft import LoraConfig, PeftModel
from transformers import TrainerCallback

from dice import RewardModel, UserError
from dice.trainers import DAPOTrainer, DiceFTConfig, DiceFTTrainer, GRPOTrainer
from dice.trainers.components.safeguard import Safeguard
from tests import tiny
from tests.trainers.test_vllm import served, writing_json
from tests.training import ROWS, letters, metrics

ONE = {"num_agents": 1, "prompts_per_step": 2, "rollout_lag": 1, "kl_budget": None, "max_steps": 3}


def lagging(stand_in, **settings):
    return served(stand_in, **{**ONE, "peft_config": LoraConfig(r=2, target_modules=["v_proj"]), **settings})


def watched(kind, batches):
    class Watched(kind):
        def compute_temperatures(self, batch):
            batches.append(batch)
            return super().compute_temperatures(batch)

    return Watched


def versions(batches):
    return [{call.version for call in batch.calls} for batch in batches]


def is_clear(stand_in):
    for thread in threading.enumerate():
        if thread.name == "dice-rollouts":
            thread.join(10)
            assert not thread.is_alive()
    return not (stand_in.loaded or stand_in.active or Path("out/.served").exists())


class Ones(GRPOTrainer):
    """Its advantages are 1 when they reach the loss, but for the importance weights. It saves each policy."""

    def compute_advantages(self, batch, values):
        self.team.save_pretrained(f"step-{self.state.global_step}")
        self.last_batch, self.weights = batch, []
        return super().compute_advantages(batch, values) if not self.state.global_step else values.q * 0 + 1

    def _update(self, batch, terms):
        self.weights = terms.advantages
        return super()._update(batch, terms)


def plain_ratios(made, base, agent):
    """Each decision's probability in the second step over that in the first, by transformers and PEFT alone."""
    logprobs = []
    for step in (0, 1):
        [config] = Path(f"step-{step}").glob(f"**/{agent}/adapter_config.json")
        plain = PeftModel.from_pretrained(base(), config.parent).eval()
        spans = [call.completion.span for call in made.last_batch.calls]
        rows = [tiny.stock_logits(plain, prompt, tokens).log_softmax(-1) for _, prompt, tokens in spans]
        logprobs.append(torch.cat([row[range(len(row)), s.tokens] for row, s in zip(rows, spans, strict=True)]))
    return (logprobs[1] - logprobs[0]).exp().detach()


def test_the_loss_corrects_for_the_adapters_that_sampled_and_a_large_lag_is_no_other_model(stand_in):
    lora = LoraConfig(r=4, lora_alpha=32, target_modules="all-linear")
    made = lagging(stand_in, kind=Ones, max_steps=2, learning_rate=0.05, peft_config=lora)
    made.train()
    ratios = plain_ratios(made, tiny.model, made.args.learners[0])
    assert ratios.max() > 2 and metrics()[1]["server/logprob_gap"] > 0.5
    torch.testing.assert_close(made.weights, ratios.clamp(max=2), atol=1e-3, rtol=0)
    assert [row["server/lag"] for row in metrics()] == [0, 1]


def test_json_that_lags_is_corrected_by_the_probabilities_from_before_the_mask(stand_in):
    made = writing_json(stand_in, [], kind=Ones, rollout_lag=1, num_generations=8)
    made.train()
    ratios = plain_ratios(made, lambda: type(tiny.model()).from_pretrained("bytes"), "agent")
    assert (ratios - 1).abs().max() > 0.02
    torch.testing.assert_close(made.weights, ratios.clamp(max=2), atol=1e-3, rtol=0)


def test_rollouts_run_during_the_update_and_outlast_an_evaluation(stand_in):
    batches, seen, scored, updated = [], [], threading.Event(), threading.Event()

    def reward(completions, trainer_state, log_metric, **_):
        if threading.current_thread() is not threading.main_thread():
            scored.set()
            assert updated.wait(20)
            seen.append(trainer_state.global_step)
        log_metric("step_seen", trainer_state.global_step)
        return letters(completions)

    class Meet(TrainerCallback):
        def on_optimizer_step(self, *_, **__):
            assert scored.wait(20)  # without the overlap, neither side would go on
            updated.set()

    made = lagging(
        stand_in,
        reward=reward,
        kind=watched(DiceFTTrainer, batches),
        callbacks=[Meet()],
        eval_dataset=ROWS[:1],
        eval_steps=1,
    )
    made.train()
    assert versions(batches) == [{0}, {0}, {1}] and seen == [1, 2]
    assert [row["step_seen"] for row in metrics() if "reward" in row] == [0, 1, 2]
    assert is_clear(stand_in)


def test_a_rollback_is_decided_on_fresh_rollouts_and_drops_those_in_flight(stand_in):
    batches = []
    made = lagging(stand_in, kind=watched(GRPOTrainer, batches), kl_budget=1e-9, max_kl_budget=0, max_steps=4)
    made.train()
    assert [row["rolled_back"] for row in metrics()] == [0, 1, 0, 1] and versions(batches) == [{0}, {2}]
    assert made.result["agents"][made.args.learners[0]]["calls"] == 8 * (4 + 2)  # two steps drew twice
    assert metrics()[2]["server/max_logprob_gap"] < 1e-4 and is_clear(stand_in)


def test_a_fall_in_lagging_rewards_goes_back_to_the_weights_before_it():
    weight = torch.zeros(1, requires_grad=True)
    safeguard = Safeguard({"w": weight}, torch.optim.SGD([weight]), DiceFTConfig(), lambda: "auto")
    good, bad, rest = [1.0, 1.01], [0.0, 0.01], {"plan": [(0, 2), (1, 2)], "variances": [0, 0]}
    for has_lag in (False, True, True):  # these rewards are those of the weights 0, 0 and 1
        assert safeguard.judge(0.0, rewards=good, has_lag=has_lag, **rest)
        safeguard.before_update()
        weight.data += 1
    safeguard.load_state(*safeguard.state())
    assert safeguard.has_doubts(0.0, bad) and safeguard.budget.rollbacks == 0  # so 2 did harm, and 3 comes of it
    assert not safeguard.judge(0.0, rewards=bad, **rest) and weight.item() == 1


@pytest.mark.parametrize("fault", ["interrupt", "reward"])
def test_a_run_that_is_cut_short_leaves_nothing_behind_and_resumes_afresh(fault, stand_in):
    asked, batches = threading.Event(), []

    def program(row, client):
        while True:
            reply = client.chat.completions.create(model="agent", messages=[{"role": "user", "content": "a"}])
            if not (
                is_faulty
                and fault == "interrupt"
                and any(each.name == "dice-rollouts" for each in threading.enumerate())
            ):
                return reply.choices[0].message.content
            asked.set()  # and go on calling, until it is stopped

    def reward(completions, trainer_state, **_):
        return [1 / 0] if is_faulty and trainer_state and trainer_state.global_step else letters(completions)

    class Interrupt(TrainerCallback):
        def on_step_end(self, *_, **__):
            if fault == "interrupt" and asked.wait(20):
                raise KeyboardInterrupt

    settings = {"program": program, "agents": [{"name": "agent"}], "reward": reward, "num_generations": 2}
    is_faulty = True
    with pytest.raises(KeyboardInterrupt if fault == "interrupt" else UserError):
        lagging(stand_in, callbacks=[Interrupt()], max_program_calls=10**6, **settings).train()
    assert is_clear(stand_in) and len(metrics()) == 1
    is_faulty = False
    lagging(stand_in, kind=watched(DiceFTTrainer, batches), **settings).train(resume_from_checkpoint=True)
    assert versions(batches) == [{1}, {1}]


@pytest.mark.parametrize("need", ["pick", "likelihood"])
def test_rollouts_that_need_the_trainers_model_are_never_played_in_the_background(
    need, stand_in, caplog, monkeypatch
):
    if need == "likelihood":  # as if new code read the model and forgot to ask
        monkeypatch.setattr("dice.engine.remote.vllm.VLLMEngine.fall_back", lambda *_: None)
    batches, threads = [], set()

    unlike = {
        "agents": [{"name": "one"}, {"name": "two", "top_k": 30}],
        "num_agents": 2,
        "aggregation": "best_of_n",
    }
    made = lagging(
        stand_in, kind=watched(DiceFTTrainer, batches), **({"choices": ["a", "i"]} if need == "pick" else unlike)
    )
    made.team.engine.network.model.get_input_embeddings().register_forward_hook(
        lambda *_: threads.add(threading.current_thread())
    )
    made.train()
    assert threads == {threading.main_thread()} and versions(batches) == [{0}, {1}, {2}]
    assert caplog.text.count("goes on without rollout_lag") == 1
    assert caplog.text.count("vLLM cannot make picks") == (need == "pick")


def test_dapo_draws_again_with_the_present_adapters_and_plans_each_step_once(stand_in):
    batches, planned = [], []

    class Counting(watched(DAPOTrainer, batches)):
        def plan_rollouts(self):
            planned.append(self.state.global_step)
            return super().plan_rollouts()

    def reward(completions, prompts, **_):
        """In each draw, the rollouts of the first prompt all earn the same."""
        return [float(place % 2) if place >= 4 else 0.0 for place in range(len(completions))]

    lagging(stand_in, kind=Counting, reward=reward, max_resamples=1, max_steps=2).train()
    assert planned == [0, 1] and versions(batches) == [{0}, {0, 1}]


def test_what_cannot_overlap_is_refused(stand_in):
    url = {"url": stand_in.url, "model": "tiny"}
    for settings, words in [
        ({}, "GPUs of its own"),
        ({"vllm": True}, "GPUs of its own"),
        ({"vllm": url, "rollout_lag": 2}, "rollout_lag"),
        ({"vllm": url, "aggregation": "critic"}, "critic is busy"),
        ({"vllm": url, "coordinator_model": "other"}, "does not hold 'other'"),
    ]:
        with pytest.raises(UserError, match=words):
            DiceFTConfig(**{"rollout_lag": 1, **settings})

    class Model(RewardModel):
        __name__, __init__, __call__ = "model", object.__init__, staticmethod(letters)

    with pytest.raises(UserError, match="would run its model"):
        lagging(stand_in, reward=Model())

    class Replanning(GRPOTrainer):
        def collect_rollouts(self, plan):
            return super().collect_rollouts(plan[::-1])

    with pytest.raises(UserError, match="must pass the plan"):
        lagging(stand_in, kind=Replanning, num_generations=2).train()
