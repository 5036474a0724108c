"""Every trainer runs its CUDA branches, on a pretend GPU. Mixed devices or a way to cuDNN fail the test."""

import pytest
import torch

import dice.trainers
from dice.recipes.loading.training import METHODS
from tests import training
from tests.pretend.gpu import pretend_gpu

pytestmark = pytest.mark.layers(1)

ONE_STEP = {"max_steps": 1, "prompts_per_step": 2, "num_generations": 2, "max_completion_length": 3}
PICKS = [{**row, "choices": ["a", "i j"]} for row in training.ROWS]
CALLS = [{"agent": f"agent_{index}", "prompt": "a b", "completion": "c d"} for index in (0, 1)]
# What a method is given beyond that, so that together they reach more branches. Each key is one of `trainer`'s.
SETTINGS = {
    "dice-ft": {"group_weight": 0.5, "mixer": True, "gradient_checkpointing": True, "temperature": 0.8},
    "gspo": {"rows": PICKS},
    "cispo": {"precision": "fp16"},
    "sft": {"reward": None, "rows": CALLS},
}


def trainer_on_gpu(**settings):
    return training.trainer(**{**ONE_STEP, "precision": "auto", **settings})


@pytest.mark.parametrize("method", METHODS)
def test_a_step_of_each_method(method, tiny_folder, caplog):
    kind = getattr(dice.trainers, f"{METHODS[method]}Trainer")
    teacher = {"teacher": tiny_folder} if method == "distill" else {}
    with pretend_gpu() as ledger:
        made = trainer_on_gpu(kind=kind, model=tiny_folder, **teacher, **SETTINGS.get(method, {}))
        ledger.launches.clear()
        made.train()
        assert made.team.base.network.device.type == "cuda"
    assert ledger.launches["_varlen_attn"] and "slower" not in caplog.text and "uncompiled" not in caplog.text
    assert method == "dice-pc" or ledger.launches["_varlen_attn_backward"]


def test_a_fused_optimiser_goes_on_from_a_checkpoint():
    """The model is a loaded one in fp32, so it runs under autocast."""
    settings = {"optimizers": (lambda weights: torch.optim.AdamW(weights, fused=True), None), "save_steps": 1}
    with pretend_gpu() as ledger:
        trainer_on_gpu(num_agents=1, **settings).train()
        ledger.launches.clear()
        resumed = trainer_on_gpu(num_agents=1, max_steps=2, **settings)
        resumed.train(True)
        assert {state["step"].device.type for state in resumed.optimizer.state.values()} == {"cuda"}
    assert ledger.launches["_fused_adamw_"]
