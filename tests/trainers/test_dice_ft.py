import math
from pathlib import Path

import pytest
import torch
from datasets import Dataset
from transformers import AutoModelForSequenceClassification, EarlyStoppingCallback, TrainerCallback

from dice import UserError
from dice.trainers import DiceFTConfig, DiceFTTrainer
from tests import tiny, training
from tests.training import ROWS, adapter_weights, letters, metrics, trainer

pytestmark = pytest.mark.layers(1)


@pytest.mark.parametrize("architecture", ["qwen3", "t5"])
def test_a_team_learns_and_its_budget_follows(architecture):
    settings = {"group_weight": "auto", "max_steps": 25, "num_generations": 8, "stability_steps": None}
    result = trainer(model=tiny.model(architecture), eval_dataset=ROWS, **settings).train().metrics
    rows = metrics()
    paid = [(row["agents/agent_0/reward"] + row["agents/agent_1/reward"]) / 2 for row in rows]
    assert sum(paid[-5:]) / 5 > paid[0] + 0.3
    assert result["after"]["accuracy"] > 0.8 and result["kl_budget"] > 0.3
    assert rows[0]["group_weight"] == 1 and 0.5 <= rows[-1]["group_weight"] < 1
    for part in ("clip", "sampling", "representation", "optimisation"):
        assert max(row.get(f"field_error/{part}", 0) for row in rows) > 0


def test_one_agents_loss_leaves_the_other_adapters_untouched():
    def first_only(completions, agent):
        return [r if name == "agent_0" else None for r, name in zip(letters(completions), agent, strict=True)]

    made = trainer(first_only, peft_config=tiny.lora(), kl_budget=10)
    before = [adapter_weights(made, name) for name in made.args.learners]
    made.train()
    assert [torch.equal(adapter_weights(made, n), w) for n, w in zip(made.args.learners, before, strict=True)] == [
        False,
        True,
    ]


def test_an_agent_learns_the_same_whatever_a_teammate_in_its_batch_is_paid():
    def trained(scale):
        def reward(completions, agent):
            return [
                r * (1 if name == "agent_0" else scale) for r, name in zip(letters(completions), agent, strict=True)
            ]

        made = trainer(reward, max_steps=1, group_weight=1, target_kl=99, kl_budget=99, output_dir=f"out{scale}")
        made.train()
        return adapter_weights(made, "agent_0"), adapter_weights(made, "agent_1")

    (mine, theirs), (mine_again, theirs_again) = trained(1), trained(-100)
    assert torch.equal(mine, mine_again) and not torch.equal(theirs, theirs_again)


@pytest.mark.parametrize("regularizer", ["reference", "entropy"])
@pytest.mark.layers(2)
def test_the_gradient_is_that_of_equation_22_in_plain_peft(regularizer, tmp_path):
    """Only paid tokens count in the mean, and the temperatures differ by agent and by reference entropy."""
    seen = {}

    class Recording(DiceFTTrainer):
        def compute_advantages(self, batch, values):
            seen["batch"] = batch
            seen["plain"] = {n: tiny.stock(tiny.model(), self.team.engine, n, tmp_path) for n in self.args.learners}
            return super().compute_advantages(batch, values)

    class Gradients(TrainerCallback):
        def on_pre_optimizer_step(self, args, state, control, model, **kwargs):
            seen["grads"] = {key: w.grad.clone() for key, w in model.named_parameters() if w.grad is not None}

    def patchy(completions):
        return [None if i % 5 == 0 else reward for i, reward in enumerate(letters(completions))]

    low, high = [0.01, 0.2], [0.3, 0.7]
    trainer(
        patchy,
        kind=Recording,
        callbacks=[Gradients()],
        peft_config=tiny.lora(),
        **{"max_steps": 1, "num_minibatches": 1, "group_weight": 1, "max_grad_norm": 99, "temperature": 0.8},
        **{"alpha_low": low, "alpha_high": high, "entropy_threshold": 2.7, "regularizer": regularizer},
    ).train()

    for index, (name, plain) in enumerate(seen["plain"].items()):
        paid = [(e.group, e.steps[0].turns[index]) for e in seen["batch"].episodes]
        paid = [(group, turn) for group, turn in paid if not math.isnan(turn.reward)]
        losses, levels = [], set()
        for group, turn in paid:
            others = [other.reward for g, other in paid if g == group and other is not turn]
            _, prompt, tokens = turn.completion.span
            policy = (tiny.stock_logits(plain, prompt, tokens) / 0.8).log_softmax(-1)
            reference = (tiny.stock_logits(tiny.model(), prompt, tokens).detach() / 0.8).log_softmax(-1)
            alpha = torch.where(-(reference.exp() * reference).sum(-1) >= 2.7, high[index], low[index])
            penalty = (policy.exp() * (policy - reference * (regularizer == "reference"))).sum(-1)
            advantage = turn.reward - sum(others) / len(others)
            losses.append(alpha * penalty - advantage * policy[range(len(tokens)), tokens])
            levels |= set(alpha.tolist())
        torch.cat(losses).mean().backward()
        assert len(levels) == 2
        for key, weight in plain.named_parameters():
            if weight.requires_grad:
                torch.testing.assert_close(
                    seen["grads"][key.replace("default", name)], weight.grad, atol=1e-5, rtol=1e-4
                )


def test_a_short_subclass_replaces_the_advantage():
    class Contrary(DiceFTTrainer):
        def compute_advantages(self, batch, values):
            return -super().compute_advantages(batch, values)

    trainer(kind=Contrary, max_steps=12, kl_budget=10, num_generations=8, stability_steps=None).train()
    assert metrics()[-1]["reward"] < metrics()[0]["reward"] - 0.1


def test_a_short_subclass_replaces_the_loss():
    class Sharpening(DiceFTTrainer):
        def compute_loss(self, decisions):
            return decisions.entropy

    trainer(kind=Sharpening, max_steps=8, kl_budget=10, stability_steps=None).train()
    assert metrics()[-1]["entropy"] < metrics()[0]["entropy"] / 2


@pytest.mark.parametrize("value", [None, 0.7])
@pytest.mark.parametrize("advantage", ["blend", "paper"])
def test_missing_or_equal_rewards_teach_nothing(value, advantage):
    zero = {"alpha_low": 0, "alpha_high": 0, "kl_coef": 0, "critic_learning_rate": 0}
    made = trainer(lambda completions: [value] * len(completions), advantage=advantage, **zero)
    before = adapter_weights(made)
    made.train()
    assert torch.equal(adapter_weights(made), before)
    assert metrics()[-1]["reward"] == pytest.approx(value)


def test_updates_stop_early_far_from_the_snapshot():
    for target, updates in ((1e-9, 1), (99, 12)):
        trainer(max_steps=1, num_minibatches=4, num_iterations=3, target_kl=target, overwrite=True).train()
        assert (metrics()[0]["updates"], metrics()[0]["early_stop"]) == (updates, updates == 1)


def test_the_kl_coefficient_holds_the_policy_near_the_snapshot():
    def distance(kl_coef):
        trainer(max_steps=1, num_iterations=8, target_kl=99, epsilon=99, kl_coef=kl_coef, overwrite=True).train()
        return metrics()[0]["kl_old"]

    assert distance(10) < distance(0) / 3


def test_a_gradient_that_is_not_finite_is_skipped(caplog):
    class Broken(DiceFTTrainer):
        def compute_loss(self, decisions):
            return decisions.logprobs * math.nan

    made = trainer(kind=Broken)
    before = adapter_weights(made)
    made.train()
    assert torch.equal(adapter_weights(made), before) and "not finite" in caplog.text


def test_the_paper_preset_yields_to_explicit_settings():
    config = DiceFTConfig(preset="paper", group_weight=0.25)
    assert (config.learning_rate, config.regularizer, config.advantage) == (1e-5, "entropy", "paper")
    assert (config.group_weight, config.max_kl_budget) == (0.25, 0)


@pytest.mark.parametrize("streamed", [False, True])
def test_conversational_datasets(streamed):
    rows = Dataset.from_list([{"prompt": [{"role": "user", "content": row["prompt"]}]} for row in ROWS])
    seen = []

    def reward(prompts, completions, trainer_state, log_metric, log_extra, **kwargs):
        seen.append((prompts[0][0]["role"], completions[0][0]["role"], trainer_state.global_step))
        log_metric("mine", 3)
        return letters(completions)

    made = trainer(reward, rows.to_iterable_dataset() if streamed else rows, coordinator=True, max_message_length=3)
    made.train()
    assert list(dict.fromkeys(seen))[:2] == [("user", "assistant", 0), ("user", "assistant", 1)]
    assert metrics()[0]["mine"] == 3 and made.team.settings.chat


def test_a_reward_model():
    config = tiny.model(num_labels=1).config
    AutoModelForSequenceClassification.from_config(config).save_pretrained("judge")
    tiny.tokenizer().save_pretrained("judge")
    trainer(["judge", letters], reward_weights=[0, 1], max_steps=1).train()
    [row] = metrics()
    assert row["rewards/judge"] != 0 and row["reward"] == row["rewards/letters"]


def test_callbacks_and_report_to():
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = []

    class Stopper(TrainerCallback):
        def on_step_end(self, args, state, control, **kwargs):
            control.should_training_stop = state.global_step == args.num_agents

        def on_log(self, args, state, control, logs, **kwargs):
            events.append(logs["reward"])

        def on_save(self, args, state, control, **kwargs):
            events.append("saved")

    assert trainer(max_steps=9, callbacks=[Stopper()], report_to="tensorboard").train().global_step == 2
    rewards = [row["reward"] for row in metrics()]
    assert events == [*rewards, "saved"]
    logged = EventAccumulator(str(next(Path("out").rglob("events.*")))).Reload().Scalars("train/reward")
    assert [event.value for event in logged] == pytest.approx(rewards)


def test_transformers_early_stopping():
    made = trainer(
        max_steps=9, learning_rate=0, eval_dataset=ROWS, eval_steps=1, callbacks=[EarlyStoppingCallback(2)]
    )
    assert made.train().global_step == 3


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"rows": [{"left": "a", "right": "b"}]}, "no column 'prompt'"),
        ({"rows": []}, "no rows"),
        ({"reward": lambda completions, solution: []}, "needs a column 'solution'"),
        ({"reward": lambda completions: [1.0]}, "1 values for 4 completions"),
        ({"reward": lambda **kwargs: kwargs["nothing"]}, "raised KeyError"),
        ({"reward_weights": [1, 2]}, "2 `reward_weights`"),
        ({"num_generatons": 4}, "Did you mean 'num_generations'"),
        ({"beta": 0.1}, "alpha_low"),
        ({"num_generations": 1}, "'num_generations' cannot be 1"),
        ({"alpha_low": [0.1]}, "1 values for 2 agents"),
        ({"report_to": "nowhere"}, "Cannot report to nowhere"),
        ({}, "Cannot load the model './missing/model/folder'"),
    ],
)
def test_mistakes_are_named_before_the_model_loads(settings, cause):
    with pytest.raises(UserError, match=cause):
        training.trainer(model="./missing/model/folder", **settings)


@pytest.mark.parametrize("precision", ["bf16", "fp16"])
@pytest.mark.parametrize("by_name", [True, False], ids=["half-weights", "autocast"])
def test_half_precision_learns_with_fp32_adapters(precision, by_name, tiny_folder):
    settings = {"max_steps": 16, "num_generations": 8, "kl_budget": 10, "stability_steps": None}
    made = trainer(model=tiny_folder if by_name else None, precision=precision, **settings)
    made.train()
    rows, network = metrics(), made.team.engine.network
    assert rows[-1]["agents/agent_0/reward"] > rows[0]["agents/agent_0/reward"] + 0.2
    assert adapter_weights(made).dtype == torch.float32
    assert network.model.dtype == (network.dtype if by_name else torch.float32) and network.dtype.itemsize == 2


def test_fp16_loss_scaling_backs_off_and_is_undone_before_the_step():
    def first_step(precision, scale=None):
        made = trainer(precision=precision, max_steps=1, num_minibatches=1, overwrite=True, choices=["a", "p"])
        if scale:
            made._updater.scaler.load_state_dict({**made._updater.scaler.state_dict(), "scale": scale})
        made.train()
        return metrics()[0], made._updater.scaler.get_scale()

    exact, scaled = first_step("fp32")[0], first_step("fp16")[0]
    assert scaled["field_error/optimisation"] == pytest.approx(exact["field_error/optimisation"], rel=0.05)
    overflowed, scale = first_step("fp16", scale=2.0**40)
    assert (overflowed["updates"], scale) == (0, 2.0**39)


def test_a_prompt_too_long_is_found_before_training():
    with pytest.raises(UserError, match="600 tokens"):
        trainer(rows=[*ROWS * 50, {"prompt": "a " * 600}])


@pytest.mark.parametrize(
    ("template", "prompt", "chat", "warns"),
    [
        (tiny.CHAT_TEMPLATE, "a", False, True),
        (tiny.CHAT_TEMPLATE, "a", True, False),
        (tiny.CHAT_TEMPLATE, [{"role": "user", "content": "a"}], False, False),
        (None, "a", False, False),
    ],
    ids=["plain", "chat", "messages", "no-template"],
)
def test_plain_text_for_a_chat_model_is_pointed_out(template, prompt, chat, warns, caplog):
    tokenizer = tiny.tokenizer()
    tokenizer.chat_template = template
    tokenizer.save_pretrained("model")
    tiny.model().save_pretrained("model")
    trainer(model="model", rows=[{"prompt": prompt}], chat=chat)
    assert ("set chat=true" in caplog.text) == warns
