import errno
import os
import random
import signal
from contextlib import suppress
from pathlib import Path

import pytest
import torch
from transformers import TrainerCallback

from dice import UserError
from dice.errors import ServerError
from dice.runs.folder import RunFolder
from dice.runs.storage import read_record
from dice.trainers import DAPOTrainer, DicePCTrainer
from dice.trainers.components.snapshot import capture
from tests.training import ROWS, letters, metrics, trainer

pytestmark = pytest.mark.layers(1)


def noisy(completions):
    return [reward + random.random() for reward in letters(completions)]


def assert_same_run(first, second):
    ours, theirs = (capture(made._safeguard.weights, made.optimizer) for made in (first, second))
    assert ours.keys() == theirs.keys() and all(torch.equal(ours[key], theirs[key]) for key in ours)
    assert metrics(first.args.output_dir) == metrics(second.args.output_dir)
    assert {**first.result, "seconds": 0} == {**second.result, "seconds": 0}


@pytest.mark.parametrize("kl_budget", [10, 0.12], ids=["calm", "with-rollbacks"])
def test_six_steps_equal_three_and_three(kl_budget):
    settings = {
        "reward": noisy,
        "kl_budget": kl_budget,
        "eval_dataset": ROWS,
        "coordinator": True,
        "max_message_length": 3,
    }
    whole = trainer(max_steps=6, output_dir="whole", **settings)
    whole.train()
    assert bool(whole._safeguard.budget.rollbacks) == (kl_budget < 1)
    trainer(max_steps=3, **settings).train()
    resumed = trainer(max_steps=6, **settings)
    resumed.train(resume_from_checkpoint=True)
    assert_same_run(whole, resumed)


class AtStepThree(TrainerCallback):
    def __init__(self, act):
        self.act = act

    def on_step_end(self, args, state, control, **kwargs):
        if state.global_step == 3:
            self.act()


@pytest.mark.parametrize(
    ("act", "error", "saved"),
    [(lambda: os.kill(os.getpid(), signal.SIGTERM), KeyboardInterrupt, 3), (lambda: 1 / 0, ZeroDivisionError, 3)],
    ids=["sigterm", "crash"],
)
def test_an_interrupted_run_resumes_to_the_same_end(act, error, saved):
    whole = trainer(max_steps=5, output_dir="whole")
    whole.train()
    with pytest.raises(error):
        trainer(max_steps=5, save_steps=2, callbacks=[AtStepThree(act)]).train()
    assert RunFolder("out").checkpoints()[-1].name == f"step-{saved:06d}"
    with Path("out/metrics.jsonl").open("a") as file:
        file.write('{"step": 4, "rew')
    resumed = trainer(max_steps=5)
    resumed.train(resume_from_checkpoint=True)
    assert_same_run(whole, resumed)


def ctrl_c_that_the_reward_catches():
    with suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


def outage():
    raise ServerError("It is down.")


class Faulty(TrainerCallback):
    """A reward and a callback that count what happens. Event number `at` is the `fault`, and then all score 0."""

    def __init__(self, fault=None, at=None):
        self.fault, self.at, self.events, self.saved = fault, at, [], []

    def note(self, kind, step):
        self.events.append((kind, step))
        if len(self.events) - 1 == self.at:
            self.fault()

    def reward(self, completions, held_out, trainer_state, log_extra):
        self.note("evaluation" if any(held_out) else "rollouts", trainer_state.global_step)
        log_extra("held_out", held_out)
        if self.at is not None and len(self.events) > self.at:
            return [0.0] * len(completions)
        return noisy(completions) if any(held_out) else letters(completions)

    def on_optimizer_step(self, args, state, control, **kwargs):
        self.note("update", state.global_step)

    def on_step_end(self, args, state, control, **kwargs):
        control.should_training_stop = state.global_step == 3

    def on_save(self, args, state, control, **kwargs):
        self.saved.append(state.global_step)


def files(folder):
    """The tensors and the tables of a finished run."""
    paths = [*Path(folder).rglob("*.safetensors"), *Path(folder).glob("completions/*")]
    final = [path for path in paths if "checkpoints" not in path.parts or "step-000003" in path.parts]
    return {path.relative_to(folder): path.read_bytes() for path in final}


@pytest.mark.parametrize(
    ("settings", "moments"),
    [
        (
            {"group_weight": "auto", "mirror_steps": 1},
            [("rollouts", 1), ("update", 2), ("evaluation", 2), ("rollouts", 3), ("evaluation", 3)],
        ),
        ({"kind": DAPOTrainer, "num_generations": 2}, [("rollouts", 2)]),
        ({"kind": DicePCTrainer, "critic_steps": 2, "replay_batch_size": 4}, [("update", 1), ("evaluation", 3)]),
    ],
    ids=["dice-ft", "dapo", "dice-pc"],
)
def test_a_stop_at_any_moment_saves_the_finished_steps_and_nothing_else(settings, moments):
    """The run ends early, at step 3. So the rollouts after that are those that judge its last update."""

    def make(faulty, folder):
        seen, unseen = ([{**row, "held_out": each} for row in ROWS[:2]] for each in (False, True))
        sizes = {"max_steps": 5, "eval_steps": 2, "prompts_per_step": 2, "max_completion_length": 2}
        return trainer(
            faulty.reward, seen, eval_dataset=unseen, callbacks=[faulty], output_dir=folder, **sizes, **settings
        )

    make(whole := Faulty(), "whole").train()
    expected = read_record(Path("whole/result.json")) | {"seconds": 0}
    for number, (kind, step) in enumerate(moments):
        last = max(place for place, event in enumerate(whole.events) if event == (kind, step))
        fault, error = [(ctrl_c_that_the_reward_catches, KeyboardInterrupt), (outage, ServerError)][number % 2]
        folder, faulty = f"cut-{number}", Faulty(fault, last)
        made = make(faulty, folder)
        with pytest.raises(error):
            made.train()
        assert RunFolder(folder).checkpoints()[-1].name == f"step-{step:06d}" and faulty.saved[-1] == step
        assert not RunFolder(folder).completions(step + 1).exists()

        faulty.at = None
        (made if number % 3 else make(faulty, folder)).train(resume_from_checkpoint=True)
        assert files(folder) == files("whole") and metrics(folder) == metrics("whole")
        assert read_record(Path(folder, "result.json")) | {"seconds": 0} == expected


def test_a_stop_in_the_first_step_leaves_the_folder_free():
    with pytest.raises(ServerError):
        trainer(lambda completions: outage()).train()
    RunFolder("out").check_free(resume=False, overwrite=False)


def test_a_full_disk_leaves_the_last_checkpoint(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    fill = AtStepThree(lambda: monkeypatch.setattr("dice.trainers.runtime.checkpoints.save_file", full))
    with pytest.raises(UserError, match="No space left"):
        trainer(max_steps=4, save_steps=1, save_total_limit=1, callbacks=[fill]).train()
    assert [path.name for path in Path("out/checkpoints").iterdir()] == ["step-000002"]


def test_a_run_is_not_overwritten_unasked_or_shared():
    trainer().train()
    with pytest.raises(UserError, match="already holds a run"):
        trainer().train()
    trainer(max_steps=1, output_dir="other").train()
    with pytest.raises(UserError, match="already holds a run"):
        trainer().train(resume_from_checkpoint="other/checkpoints/step-000001")
    with pytest.raises(UserError, match="other agents"):
        trainer(num_agents=3).train(resume_from_checkpoint=True)
    with RunFolder("out").locked(), pytest.raises(UserError, match="Another run"):
        trainer(overwrite=True).train()
    assert len(metrics()) == 2
    trainer(overwrite=True, max_steps=1).train()
    assert len(metrics()) == 1 and len(RunFolder("out").checkpoints()) == 1


def test_a_folder_of_the_users_own_is_not_touched():
    Path("out/agents").mkdir(parents=True)
    with pytest.raises(UserError, match="no run folder"):
        trainer(overwrite=True).train()
    assert Path("out/agents").exists()
