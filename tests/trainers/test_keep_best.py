"""`keep_best`, with held-out scores that the test dictates."""

import json
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from transformers import TrainerCallback

from dice import UserError
from dice.trainers import DiceFTConfig, DiceFTTrainer, DicePCTrainer
from tests import training

pytestmark = pytest.mark.layers(1)


class Script(TrainerCallback):
    """The weights that the team had after step n score `scores[n]`, whenever they are evaluated."""

    def __init__(self, *scores):
        self.scores, self.weights, self.fails_at = scores, {}, None

    def trainer(self, **settings):
        settings = {"keep_best": True, "save_steps": 1, "save_total_limit": 1, "prompts_per_step": 2, **settings}
        settings = {"max_steps": len(self.scores) - 1, "eval_dataset": [{"prompt": "p"}], **settings}
        self.made = training.trainer(self.reward, callbacks=[self], **settings)
        return self.made

    def present(self):
        if isinstance(self.made, DicePCTrainer):
            return torch.cat([weight.detach().flatten() for weight in self.made.model.parameters()])
        return training.adapter_weights(self.made)

    def reward(self, prompts, completions):
        if prompts[0] != "p":
            return training.letters(completions)
        known = (step for step, weights in self.weights.items() if torch.equal(weights, self.present()))
        step = next(known, self.made.state.global_step)
        self.weights[step] = self.present()
        return [self.scores[step]] * len(prompts)

    def on_step_begin(self, args, state, control, **kwargs):
        if state.global_step == self.fails_at:
            self.fails_at = None
            raise RuntimeError("cut short")


def tensors(folder):
    paths = sorted([*Path(folder).glob("agents/*/*.safetensors"), *Path(folder).glob("controls.safetensors")])
    return torch.cat([each.flatten().float() for path in paths for _, each in sorted(load_file(path).items())])


def steps_kept():
    return [int(path.name[5:]) for path in sorted(Path("out/checkpoints").iterdir())]


@pytest.mark.parametrize(("kind", "best"), [(DiceFTTrainer, 1), (DiceFTTrainer, 0), (DicePCTrainer, 1)])
def test_the_best_team_is_saved_even_across_a_resume(kind, best):
    script = Script(*(0.9 if step == best else 0.2 for step in range(4)))
    script.fails_at = 2
    with pytest.raises(RuntimeError, match="cut short"):
        script.trainer(kind=kind).train()
    result = script.trainer(kind=kind).train(resume_from_checkpoint=True).metrics

    assert (result["best"]["step"], result["after"]["accuracy"], result["steps"]) == (best, 0.9, 3)
    assert result["best"]["last"]["accuracy"] == 0.2 and "undone" not in result and steps_kept() == [best, 3]
    assert torch.equal(script.present(), script.weights[best])
    script.made.team.save_pretrained("as-scored")
    for folder in ("out", f"out/checkpoints/step-{best:06d}"):
        assert torch.equal(tensors(folder), tensors("as-scored"))
    assert not torch.equal(tensors("out"), tensors("out/checkpoints/step-000003"))
    assert result["best"]["summary"] in Path("out/report.html").read_text()


def test_a_finished_run_goes_on_from_its_last_step_and_may_do_better():
    script = Script(0.1, 0.8, 0.2, 0.9, 0.3)
    assert script.trainer(max_steps=2).train().metrics["best"]["step"] == 1
    assert script.trainer(max_steps=3).train(True).metrics["best"] == {"step": 3, "accuracy": 0.9}
    assert "team that is saved" not in Path("out/report.html").read_text() and steps_kept() == [3]
    assert "best" not in script.trainer(keep_best=False).train(True).metrics and steps_kept() == [4]


def test_turned_on_at_a_resume_it_weighs_the_team_as_it_stands():
    script = Script(0.1, 0.8, 0.2)
    script.trainer(max_steps=1, keep_best=False).train()
    assert script.trainer().train(True).metrics["best"]["step"] == 1


def test_a_best_score_under_another_reward_is_not_trusted():
    script = Script(0.9, 0.2, 0.5)
    script.trainer(max_steps=1).train()
    script.scores = (0.1, 0.2, 0.5)
    script.trainer().train(True)
    result = json.loads(Path("out/result.json").read_text())
    assert result["best"] == {"step": 2, "accuracy": 0.5} and result["after"]["accuracy"] == 0.5
    assert torch.equal(script.present(), script.weights[2])


def test_it_needs_rows_and_leaves_eval_steps_alone():
    with pytest.raises(UserError, match="keep_best is set, but there is no evaluation data"):
        training.trainer(keep_best=True)
    args = DiceFTConfig(keep_best=True, save_steps=7)
    assert args.eval_steps is None and replace(args, save_steps=3).steps_between_evaluations == 3
    assert replace(args, keep_best=False).steps_between_evaluations is None
