import pytest
import torch
import trl
from datasets import Dataset
from torch.nn.utils.rnn import pad_sequence
from transformers import TrainerCallback

from dice.equilibrium.advantages import generalised
from dice.trainers import CISPOTrainer, DAPOTrainer, GRPOTrainer, GSPOTrainer, PPOTrainer
from tests import tiny, training
from tests.training import ROWS, letters, metrics, trainer

SEQUENCES = {"loss_type": "grpo", "importance_sampling_level": "sequence"}


@pytest.mark.parametrize(
    ("kind", "ours", "trls"),
    [
        (GRPOTrainer, {}, {"loss_type": "grpo"}),
        (GRPOTrainer, {"beta": 0.04}, {"loss_type": "grpo", "beta": 0.04}),
        (GSPOTrainer, {}, {**SEQUENCES, "epsilon": 3e-4, "epsilon_high": 4e-4}),
        (GSPOTrainer, {"epsilon": 0.1, "epsilon_high": None}, {**SEQUENCES, "epsilon": 0.1}),
        (CISPOTrainer, {}, {"loss_type": "cispo", "epsilon_high": 5.0}),
        (
            CISPOTrainer,
            {"epsilon_high": 0.1, "beta": 0.04},
            {"loss_type": "cispo", "epsilon_high": 1.1, "beta": 0.04},
        ),
    ],
)
def test_the_loss_and_gradient_are_trls(kind, ours, trls, tmp_path):
    """On the second pass over a batch, so that importance ratios differ from 1 and some are clipped."""
    passes = []

    class Recording(kind):
        def compute_advantages(self, batch, values):
            self.batch = batch
            return super().compute_advantages(batch, values)

    class Gradients(TrainerCallback):
        def on_pre_optimizer_step(self, args, state, control, model, **kwargs):
            grads = {key: w.grad.clone() for key, w in model.named_parameters() if w.grad is not None}
            passes.append(
                (tiny.stock(tiny.model(), made.team.engine, "agent_0", tmp_path / str(len(passes))), grads)
            )

    settings = {"num_agents": 1, "max_steps": 1, "num_minibatches": 1, "num_iterations": 2, "max_grad_norm": 99}
    made = trainer(kind=Recording, callbacks=[Gradients()], peft_config=tiny.lora(), **settings, **ours)
    made.train()
    (old, _), (new, grads) = passes
    spans = [turn.completion.span for turn in made.batch.turns]

    def padded(rows):
        return pad_sequence([torch.as_tensor(row) for row in rows], batch_first=True)

    def logprobs(model):
        tables = [tiny.stock_logits(model, s.prompt, s.tokens).detach().log_softmax(-1) for s in spans]
        return padded([table[range(len(table)), s.tokens] for table, s in zip(tables, spans, strict=True)])

    rewards = torch.tensor([turn.reward for turn in made.batch.turns]).view(4, 4)
    batch = {
        "prompt_ids": padded([s.prompt for s in spans]),
        "prompt_mask": padded([[1] * len(s.prompt) for s in spans]),
        "completion_ids": padded([s.tokens for s in spans]),
        "completion_mask": padded([[1] * len(s.tokens) for s in spans]),
        "advantages": ((rewards - rewards.mean(1, True)) / (rewards.std(1, keepdim=True) + 1e-4)).flatten(),
        "old_per_token_logps": logprobs(old),
        "num_items_in_batch": torch.tensor(sum(len(s.tokens) for s in spans)),
        "ref_per_token_logps": logprobs(tiny.model()),
    }
    plain = {"use_cpu": True, "bf16": False, "gradient_checkpointing": False, "report_to": "none"}
    config = trl.GRPOConfig("trl", **plain, **trls)
    theirs = trl.GRPOTrainer(new, letters, config, Dataset.from_list(ROWS), processing_class=tiny.tokenizer())
    loss = theirs.compute_loss(new.eval(), batch)
    loss.backward()
    assert metrics()[0]["clip_fraction"] > 0 and len({len(s.tokens) for s in spans}) > 1
    assert metrics()[0]["loss"] == pytest.approx(loss.item(), abs=1e-5)
    for key, weight in new.named_parameters():
        if "default" in key:
            torch.testing.assert_close(grads[key.replace("default", "agent_0")], weight.grad, atol=1e-5, rtol=1e-3)


@pytest.mark.parametrize("kind", [GRPOTrainer, DAPOTrainer, GSPOTrainer, CISPOTrainer, PPOTrainer])
def test_independent_agents_learn_and_resume(kind):
    trainer(kind=kind, max_steps=4, num_generations=8).train()
    trainer(kind=kind, max_steps=14, num_generations=8).train(resume_from_checkpoint=True)
    for agent in ("agent_0", "agent_1"):
        assert metrics()[-1][f"agents/{agent}/reward"] > metrics()[0][f"agents/{agent}/reward"] + 0.2


def test_dapo_replaces_prompts_whose_rewards_do_not_vary():
    class Watching(DAPOTrainer):
        def compute_advantages(self, batch, values):
            self.prompts = [episode.row["prompt"] for episode in batch.episodes]
            return super().compute_advantages(batch, values)

    def flat_on_a(completions, prompts):
        return [r * (p != "a") for r, p in zip(letters(completions), prompts, strict=True)]

    rows = [{"prompt": prompt} for prompt in "aab"]
    made = trainer(flat_on_a, rows, kind=Watching, max_steps=1)
    made.train()
    assert made.prompts == ["b"] * 16


def test_dapo_prefers_the_shorter_of_two_equally_paid_answers_near_the_limit():
    class Watching(DAPOTrainer):
        def compute_advantages(self, batch, values):
            self.seen = batch, super().compute_advantages(batch, values)
            return self.seen[1]

    made = trainer(
        lambda completions: [1] * len(completions), kind=Watching, overlong_tokens=2, max_steps=1, stop=list("abcd")
    )
    made.train()
    batch, advantages = made.seen
    lengths = batch.per_decision(batch.lengths)
    assert advantages[lengths <= 2].min() > 0 >= advantages[lengths == 4].max()
    assert metrics()[0]["updates"]


def test_gae_by_hand():
    values, lengths = torch.tensor([0.2, 0.5, 0.1, 0.4]), torch.tensor([3, 1])
    expected = [0.3 + 0.5 * -0.4 + 0.25 * 0.9, -0.4 + 0.5 * 0.9, 0.9, 1.6]
    assert generalised(torch.tensor([1.0, 2.0]), values, lengths, 0.5).tolist() == pytest.approx(expected)


@pytest.mark.parametrize("kind", [GRPOTrainer, DAPOTrainer, PPOTrainer])
@pytest.mark.parametrize(("protocol", "aggregation"), [("debate", "majority_vote"), ("role_play", "last")])
def test_debating_and_role_playing_teams_learn(kind, protocol, aggregation):
    team = {"protocol": protocol, "aggregation": aggregation, "debate_rounds": 2, "paid_by": "team_answer"}
    team |= {"prompts_per_step": 2, "num_minibatches": 1}
    made = trainer(kind=kind, max_steps=8, num_generations=8, kl_budget=10, learning_rate=0.03, **team)
    before = [training.adapter_weights(made, agent) for agent in made.args.learners]
    made.train()
    assert metrics()[0]["agents/agent_0/reward"] == metrics()[0]["reward"] < metrics()[-1]["reward"] - 0.15
    assert not any(map(torch.equal, before, (training.adapter_weights(made, a) for a in made.args.learners)))
