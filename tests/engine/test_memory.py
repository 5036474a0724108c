"""The estimate of a step's memory, against what the engine takes."""

import pytest

from dice import Team
from dice.engine.local import LocalEngine
from dice.engine.memory import StepSize, training_memory
from dice.engine.records import Request, Sampling
from dice.engine.settings import EngineSettings
from dice.trainers import DiceFTConfig, SFTConfig
from dice.trainers.runtime.trial import estimate_memory
from tests import tiny
from tests.pretend.gpu import pretend_gpu

pytestmark = pytest.mark.layers(1)

KEPT, TEACHER = "cache, kept if there is room", "teacher's weights"


def test_a_gpus_cache_is_counted_in_whole_pages_and_through_the_update(tiny_folder):
    """Its rows have few tokens, but each forks within the prompt's page and so takes one of its own."""
    settings, step = EngineSettings(precision="fp16"), StepSize(2, 4, 1, prompt_tokens=20, completion_tokens=8)
    with pretend_gpu():
        engine = LocalEngine(tiny_folder, None, settings, "cuda")
        engine.generate([Request(f"{word} " * 20, None, Sampling(8, 8), n=4) for word in "ab"])
        buffers, _ = engine.network.runner.spare.take()
    parts = training_memory(str(tiny_folder), tiny.lora(), settings, step)
    assert 1 <= parts[KEPT] * 2**30 / sum(buffer.nbytes for buffer in buffers) < 1.2
    assert parts["total"] > parts["weights"] + parts[KEPT] + parts["backward pass"]
    assert not training_memory(str(tiny_folder), tiny.lora(), settings, step, "cpu")[KEPT]


def test_a_local_teacher_is_counted(tiny_folder):
    def estimate(args):
        return estimate_memory(str(tiny_folder), tiny.lora(), args, None, 1)

    alone, taught = estimate(DiceFTConfig()), estimate(DiceFTConfig(teacher="Qwen/Qwen3-4B"))
    assert taught[TEACHER] == pytest.approx(4.02e9 * 2 / 2**30, rel=0.01)
    assert taught["total"] == pytest.approx(alone["total"] + taught[TEACHER])
    Team(str(tiny_folder)).save_pretrained("team")  # which does not take the student's precision
    assert estimate(DiceFTConfig(teacher="team", precision="fp32"))[TEACHER] == pytest.approx(alone["weights"])
    for teacher in ("mine.py:answer", {"url": "http://127.0.0.1:1/v1", "model": "large"}):
        assert not estimate(SFTConfig(teacher=teacher))[TEACHER]
