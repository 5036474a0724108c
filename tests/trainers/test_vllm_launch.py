"""The trainer starts and stops a stand-in for vLLM. scripts/check_vllm.py does so with the real one."""

import json
import shlex
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import torch
from peft import LoraConfig

from dice import UserError
from dice.engine.remote.vllm_launch import check_launch
from dice.engine.settings import VLLMLaunch
from dice.errors import ServerError
from dice.trainers import DiceFTConfig
from tests import vllm_program
from tests.training import letters, metrics, trainer


@pytest.fixture
def python():
    path = Path("python").absolute()
    path.write_text(f'#!/bin/sh\nexec {shlex.join([sys.executable, "-I", vllm_program.__file__])} "$@"\n')
    path.chmod(0o755)
    return str(path)


def started():
    return json.loads(Path("started.json").read_text())


def wait_until(is_so):
    deadline = time.monotonic() + 60
    while not is_so():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_stopped():
    for pid in started()["pids"]:
        with suppress(psutil.NoSuchProcess):
            if psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                return False
    return True


def launching(python, *args, devices="cpu", startup_timeout=60, **settings):
    vllm = {"devices": devices, "python": python, "args": list(args), "startup_timeout": startup_timeout}
    return trainer(vllm=vllm, max_steps=1, peft_config=LoraConfig(r=9, target_modules=["v_proj"]), **settings)


def test_one_key_starts_a_server_on_the_devices_named(python, stand_in, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    made = launching(python, f"--stand-in={stand_in.server_port}", devices=[1, 2])
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,6,7")
    monkeypatch.setenv("TORCHELASTIC_USE_AGENT_STORE", "True")
    made.train()
    assert metrics()[0]["updates"] and metrics()[0]["server/max_logprob_gap"] < 1e-4
    flags, environment = started()["flags"], started()["environment"]
    expected = {"host": "127.0.0.1", "tensor-parallel-size": "2", "max-loras": "2", "max-lora-rank": "16"}
    assert {name: flags[f"--{name}"] for name in expected} == expected
    assert (environment["CUDA_VISIBLE_DEVICES"], environment["VLLM_NO_USAGE_STATS"]) == ("6,7", "1")
    assert "TORCHELASTIC_USE_AGENT_STORE" not in environment
    assert "model.safetensors" in started()["files"]  # this model was only in memory
    wait_until(is_stopped)
    assert not list(Path("out").glob(".[sv]*")) and made.team.sampler is made.team.engine


def test_the_server_stops_when_training_fails(python, stand_in):
    def failing(completions, **_):
        if stand_in.requests:
            raise KeyboardInterrupt
        return letters(completions)

    with pytest.raises(KeyboardInterrupt):
        launching(python, f"--stand-in={stand_in.server_port}", reward=failing).train()
    wait_until(is_stopped)


def test_a_server_that_does_not_start_is_explained_and_stopped(python):
    with pytest.raises(ServerError, match=r"(?s)stopped while it was starting.*No module named 'triton'"):
        launching(python, "--crash").train()
    wait_until(is_stopped)
    with pytest.raises(ServerError, match=r"vllm\.startup_timeout"):
        launching(python, "--hang", startup_timeout=0.5).train()
    wait_until(is_stopped)


def test_the_server_stops_when_its_parent_is_killed(python):
    program = (
        "import os, pathlib, sys, time; from dice.runs.guard import guarded\n"
        "with guarded([sys.argv[1], '-m', 'vllm', '--hang'], os.environ, pathlib.Path('log')): time.sleep(300)"
    )
    with subprocess.Popen([sys.executable, "-c", program, python]) as parent:
        try:
            wait_until(Path("started.json").exists)
            assert not is_stopped()
        finally:
            parent.kill()
    wait_until(is_stopped)


def test_mistakes_are_refused_before_anything_starts(python, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    on_first = [torch.device("cuda")]
    check_launch(VLLMLaunch([0], python, gpu_memory_utilization=0.3), on_first)
    for launch, words in [
        (VLLMLaunch([0], python), "trainer runs on GPU 0"),
        (VLLMLaunch([2], python), "sees 2 GPU"),
        (VLLMLaunch([1], "nowhere/python"), "no program"),
    ]:
        with pytest.raises(UserError, match=words):
            check_launch(launch, on_first)
    for vllm, words in [
        (True, "to start a server"),
        ({"devices": 1, "url": "http://127.0.0.1"}, "to start a server"),
        ({"device": 1}, "devices"),
        ({"devices": [1, 1]}, "twice"),
        ({"url": "http://127.0.0.1"}, "model' is required"),
    ]:
        with pytest.raises(UserError, match=words):
            DiceFTConfig(vllm=vllm)
