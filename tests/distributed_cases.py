"""Training runs that must not depend on the number of processes. Launched by test_distributed.py."""

import json
import os
import signal
import sys
from pathlib import Path

import pytest
import torch
from peft import LoraConfig, get_peft_model
from safetensors.torch import save_file
from transformers import TrainerCallback

from dice import UserError
from dice.selection import JudgeReward
from dice.trainers import DicePCTrainer, PPOTrainer, SFTTrainer
from dice.trainers.runtime.distributed import Distributed
from tests import tiny
from tests.environments import Pennies, Signal
from tests.programs import say, score
from tests.training import ROWS, letters, trainer


def unpaid_on_the_second_rank(completions, paid):
    return [reward if counts else None for reward, counts in zip(letters(completions), paid, strict=True)]


class Cycle:
    """A dataset with no length, which is read in order."""

    def __iter__(self):
        return iter([{**row, "paid": i < 2} for i, row in enumerate(ROWS[:4])])


class StopOnTheFirstRank(TrainerCallback):
    def on_step_end(self, args, state, control, **kwargs):
        control.should_training_stop = state.is_world_process_zero and state.global_step == 2


async def calls_the_learner_for_some(row, client):
    """In the first step only the first rank trains, in the second none, and in the third only the second."""
    return score(await say(client, "solver" if row["is_hard"] else "checker", row["prompt"]))


class SomeHard:
    def __iter__(self):
        return iter([{**row, "is_hard": i in (0, 5)} for i, row in enumerate(ROWS[:6])])


def repeats(body):
    return body["messages"][-1]["content"]


NO_CALLS = {
    "reward": None,
    "program": calls_the_learner_for_some,
    "rows": SomeHard(),
    "agents": [{"name": "solver"}, {"name": "checker", "train": False}],
    "prompts_per_step": 2,
    "max_steps": 3,
    "stability_steps": 1,
}
CASES = {
    "no_calls": {**NO_CALLS, "group_weight": 0.5, "mixer": True, "target_gap": 0.01, "mirror_steps": 1},
    "no_calls_ppo": {**NO_CALLS, "kind": PPOTrainer},
    "plain": {"eval_dataset": ROWS[:1], "prompts_per_step": 5, "coordinator": True, "max_message_length": 3},
    "rollbacks": {"max_steps": 5, "kl_budget": 0.1, "max_kl_budget": 0},
    "early_stop": {"num_minibatches": 4, "target_kl": 1e-6},
    "idle_rank": {"reward": unpaid_on_the_second_rank, "rows": Cycle()},
    # The second rank's only prompt is in the second minibatch.
    "fp16": {"precision": "fp16", "prompts_per_step": 2, "max_steps": 1},
    "callback": {"max_steps": 9, "callbacks": [StopOnTheFirstRank()]},
    # One row fills the step, so only its place tells the groups apart.
    "judge": {"reward": JudgeReward(lambda first, second: first > second, opponents=2), "rows": ROWS[:1]},
    "resumed": {"max_steps": 4},
    "failures": {"max_steps": 3},
    "mixed_team": {"max_steps": 3, "num_agents": None, "group_weight": 0.5},
    "environment": {"environment": Signal, "eval_episodes": 3},
    "game": {
        "environment": Pennies,
        # Its prompt is one token, so the gradients of queries and keys would be pure rounding.
        "peft_config": LoraConfig(r=4, lora_alpha=8, target_modules=["v_proj", "up_proj"]),
        "max_steps": 6,
        "stability_steps": 1,
        "recombined_credit": True,
        "num_generations": 8,
    },
    # Its three records a step, and the one that is held out, do not divide between the processes.
    "taught": {"kind": SFTTrainer, "teacher": f"{__file__}:repeats", "prompts_per_step": 3, "held_out_share": 0.2},
    "controls": {"kind": DicePCTrainer, "replay_batch_size": 8, "critic_steps": 2, "clusters": 2},
    "sharded": {
        "max_steps": 3,
        "prompts_per_step": 3,
        "micro_batch_tokens": 12,
        "eval_dataset": ROWS[:1],
        "gradient_checkpointing": True,
    },
}


def mixed_team(folder):
    """A warm start that two roles share, a frozen agent, and one that trains on another model."""
    folder = folder / f"files-{os.environ.get('RANK', 0)}"
    if not folder.exists():
        get_peft_model(tiny.model(), tiny.lora(r=2)).save_pretrained(folder / "start")
        for part in (tiny.model("qwen3", hidden_size=16), tiny.tokenizer()):
            part.save_pretrained(folder / "other")
    return [
        {"name": "owner", "adapter": folder / "start"},
        {"name": "twin", "shares": "owner", "temperature": 0.8},
        {"name": "fixed", "adapter": folder / "start", "train": False},
        {"name": "junior", "model": str(folder / "other"), "train": True},
    ]


def fail_on_the_second_rank(settings):
    """Its reward raises in step 2. After a resume, it alone gets a signal in step 3."""

    def reward(completions, trainer_state):
        if not trainer_state.is_world_process_zero and trainer_state.global_step == step:
            fault()
        return letters(completions)

    reward.__name__ = "letters"  # as in the metrics of the run that it is compared with
    faults = (1, lambda: 1 / 0, UserError), (2, lambda: signal.raise_signal(signal.SIGTERM), KeyboardInterrupt)
    for step, fault, error in faults:  # noqa: B007
        made = trainer(**{**settings, "reward": reward})
        with pytest.raises(error):
            made.train(resume_from_checkpoint=True)
        assert made.folder.checkpoints()[-1] == made.folder.checkpoint(step)


def run(name, folder, distributed):
    settings = {**CASES[name], "output_dir": str(folder / name)}
    if name == "mixed_team":
        settings["agents"] = mixed_team(folder)
    if distributed and name in ("resumed", "mixed_team"):
        trainer(**{**settings, "max_steps": 2}).train()
    settings["shard_base_model"] = distributed and name == "sharded"
    if distributed and name in ("failures", "sharded"):
        fail_on_the_second_rank(settings)
    made = trainer(**settings)
    made.train(resume_from_checkpoint=True)
    if name == "controls":
        weights = dict(made.model.named_parameters())
    else:
        weights = made._adapters.weights() if name == "taught" else made._safeguard.weights
    # Softmax ignores attention's key bias. Its gradient is pure rounding, of which Adam makes steps.
    weights = {key: torch.cat(w.chunk(3)[::2]) if "in_proj_bias" in key else w for key, w in weights.items()}
    save_file({key: w.detach() for key, w in weights.items()}, folder / f"{name}-{made.ranks.index}.safetensors")
    layer = (
        made.team.engine.network.model.model.layers[0]
        .mlp.up_proj.get_submodule("" if name == "controls" else "base_layer")
        .weight
    )
    held = (layer.to_local() if hasattr(layer, "to_local") else layer).numel() / layer.numel()
    (folder / f"{name}-{made.ranks.index}.json").write_text(json.dumps({"ranks": made.ranks.count, "held": held}))


if __name__ == "__main__":
    torch.set_num_threads(1)
    mixed_team(Path(sys.argv[1]))  # once the processes have met, transformers saves on the first alone
    Distributed(use_cpu=True, timeout=600)
    assert torch.distributed.group.WORLD._get_backend(torch.device("cpu")).options._timeout.seconds == 600
    for case in sys.argv[2:]:
        run(case, Path(sys.argv[1]), distributed=True)
    torch.distributed.destroy_process_group()
