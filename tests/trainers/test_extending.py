"""The public interface for trainers of one's own."""

import ast
import inspect
import json
from importlib import import_module
from pathlib import Path

import pytest
import torch
from torch.optim.lr_scheduler import ExponentialLR
from transformers import TrainerCallback

from dice import UserError
from dice.recipes.cli import main
from dice.trainers import (
    AdapterTrainer,
    CISPOTrainer,
    DAPOTrainer,
    DiceFTTrainer,
    DicePCTrainer,
    GRPOTrainer,
    GSPOTrainer,
)
from tests import tiny
from tests.training import adapter_weights, letters, metrics, trainer

pytestmark = pytest.mark.layers(1)


@pytest.mark.parametrize("kind", [DAPOTrainer, GSPOTrainer, CISPOTrainer])
def test_the_example_methods_use_only_public_names(kind):
    tree = ast.parse(inspect.getsource(inspect.getmodule(kind)))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and "dice" in node.module]
    assert imports and all(
        name.name in import_module(node.module).__all__ for node in imports for name in node.names
    )
    private = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute) and node.attr[0] == "_"}
    assert private <= vars(kind).keys()


def test_a_method_is_three_functions_and_its_hooks_keep_their_released_names():
    class Reinforce(AdapterTrainer):
        def compute_advantages(self, batch, values):
            assert batch.review is batch.scored and batch.paid.all() and batch.ranks is self.ranks
            return batch.per_decision(batch.returns - batch.returns.mean())

        def compute_temperatures(self, batch):
            return torch.zeros_like(batch.review.reference_entropy)

        def compute_loss(self, decisions):
            return -decisions.advantages * decisions.logprobs

    trainer(kind=Reinforce, max_steps=10, prompts_per_step=4, num_generations=8).train()
    assert metrics()[-1]["agents/agent_0/reward"] > metrics()[0]["agents/agent_0/reward"] + 0.2
    assert {"reward_funcs", "optimizers", "peft_config"} <= inspect.signature(Reinforce).parameters.keys()


def given_sgd(as_functions):
    if as_functions:
        return (lambda weights: torch.optim.SGD(weights, 0.5), lambda optimizer: ExponentialLR(optimizer, 0.5))
    optimizer = torch.optim.SGD(tiny.model().parameters(), 0.5)
    return optimizer, ExponentialLR(optimizer, 0.5)


@pytest.mark.parametrize("as_functions", [False, True])
def test_a_given_optimizer_and_scheduler_make_the_updates_and_resume(as_functions):
    moves = []

    class Watch(TrainerCallback):
        def on_pre_optimizer_step(self, args, state, control, optimizer, **kwargs):
            self.weight = next(
                w for w in optimizer.param_groups[0]["params"] if w.grad is not None and w.grad.any()
            )
            self.before = self.weight.detach().clone()

        def on_optimizer_step(self, args, state, control, **kwargs):
            moves.append(float((self.weight.detach() - self.before).norm() / self.weight.grad.norm()))

    def run(**settings):
        made = trainer(optimizers=given_sgd(as_functions), num_minibatches=1, group_weight=0.5, **settings)
        made.train(resume_from_checkpoint=True)
        return adapter_weights(made)

    whole = run(max_steps=3, output_dir="whole", callbacks=[Watch()])
    assert moves == pytest.approx([0.5, 0.25, 0.125], rel=1e-3)
    run(max_steps=2)
    assert torch.equal(run(max_steps=3), whole)


def test_dice_pc_takes_an_optimizer():
    made = trainer(kind=DicePCTrainer, optimizers=given_sgd(False), max_steps=3)
    made.train()
    assert isinstance(made.optimizer, torch.optim.SGD) and made.optimizer.param_groups[0]["lr"] == 0.125


def test_an_optimizer_whose_groups_would_be_lost_is_refused():
    first, *rest = tiny.model().parameters()
    with pytest.raises(UserError, match="several parameter groups"):
        trainer(kind=GRPOTrainer, optimizers=(torch.optim.SGD([{"params": [first]}, {"params": rest}]), None))


def test_callbacks_hear_of_epochs():
    events = []

    class Epochs(TrainerCallback):
        def on_epoch_begin(self, args, state, control, **kwargs):
            events.append(("begin", state.global_step))

        def on_epoch_end(self, args, state, control, **kwargs):
            events.append(("end", state.global_step))

    trainer(
        kind=DiceFTTrainer, max_steps=4, prompts_per_step=4, callbacks=[Epochs()]
    ).train()  # four of nine rows per step
    assert events == [("begin", 0), ("end", 3), ("begin", 3), ("end", 4)]


def test_what_log_extra_is_given_is_kept():
    def reward(completions, log_extra):
        log_extra("words", [len(text.split()) for text in completions])
        return letters(completions)

    trainer(reward).train()
    rows = [json.loads(line) for line in Path("out/completions/step-000002.jsonl").read_text().splitlines()]
    assert len(rows) == 2 * 4 * 4 and all(row["words"] == len(row["completion"].split()) for row in rows)


def test_a_recipe_names_a_trainer_beside_it(tiny_folder, capsys):
    Path("mine").mkdir()
    Path("mine/own.py").write_text(
        "from dice.trainers import GRPOTrainer\n"
        "class Mine(GRPOTrainer):\n"
        "    def training_step(self): return {**super().training_step(), 'mine': self.args.beta}\n"
    )
    recipe = {
        "model": tiny_folder,
        "environment": "tests.environments:Pennies",
        "num_agents": 2,
        "coordinator": False,
        "max_steps": 1,
    }
    Path("mine/r.yaml").write_text(json.dumps({**recipe, "method": "own.py:Mine", "beta": 0.5, "eval_episodes": 0}))
    assert main(["train", "mine/r.yaml", "output_dir=out"]) == 0 and metrics()[0]["mine"] == 0.5
    assert main(["train", "mine/r.yaml", "method=json:loads"]) == 2 and "is no trainer" in capsys.readouterr().err
