"""Two real processes over gloo, started from the Accelerate configs that we ship."""

import json
import multiprocessing
import os
import shlex
import socket
import sys
from pathlib import Path

import pytest
import torch
from accelerate.commands.config.config_args import load_config_from_file
from accelerate.commands.launch import launch_command, launch_command_parser
from safetensors.torch import load_file

from dice.recipes.cli import main
from tests import distributed_cases
from tests.training import ROWS, SMALL, metrics

ROOT = Path(__file__).parents[2]
CONFIGS = ROOT / "recipes/configs/accelerate"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def launcher(arguments, output):
    """`accelerate launch`, in a process that has inherited its imports."""
    os.environ.update(PYTHONPATH=str(ROOT), GLOO_SOCKET_IFNAME=socket.if_nameindex()[0][1])
    for descriptor, suffix in ((1, "out"), (2, "err")):
        os.dup2(os.open(f"{output}.{suffix}", os.O_WRONLY | os.O_CREAT), descriptor)
    launch_command(launch_command_parser().parse_args(list(map(str, arguments))))


def launch(arguments, folder, machines=1):
    """What each machine's processes wrote to stdout and to stderr."""
    shared = ["--num_processes=2", "--main_process_ip=127.0.0.1", f"--main_process_port={free_port()}"]
    start = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn").Process
    launchers = [
        start(target=launcher, args=([*shared, f"--machine_rank={rank}", *arguments], folder / str(rank)))
        for rank in range(machines)
    ]
    try:
        for each in launchers:
            each.start()
        for each in launchers:
            each.join(timeout=900)
    finally:
        for each in launchers:
            each.terminate()
    said = [[(folder / f"{rank}.{suffix}").read_text() for suffix in ("out", "err")] for rank in range(machines)]
    assert [each.exitcode for each in launchers] == [0] * machines, "\n".join(err for _, err in said)
    return said


def near(value):
    return None if value is None else pytest.approx(value, rel=1e-2, abs=1e-4)


def assert_same_as_one_process(case, two, one):
    distributed_cases.run(case, one, distributed=False)
    alone, first, second = (
        load_file(f / f"{case}-{rank}.safetensors") for f, rank in ((one, 0), (two, 0), (two, 1))
    )
    assert json.loads((two / f"{case}-1.json").read_text()) == {"ranks": 2, "held": 0.5 if case == "sharded" else 1}
    assert all(torch.equal(first[key], second[key]) for key in alone)
    # Adam turns rounding in a gradient near zero into a visible step, so compare whole tensors.
    # In fp16 that rounding is coarser, and it depends on which prompts share their tokens in a pass.
    share = 2e-2 if case == "fp16" else 2e-3
    assert all((first[key] - alone[key]).norm() <= share * alone[key].norm() + 1e-6 for key in alone)
    for ours, theirs in zip(metrics(two / case), metrics(one / case), strict=True):
        if case == "fp16":  # in its one step the policy is the reference, so the signal is made of rounding
            del ours["signal"], theirs["signal"]
        assert ours == {key: near(value) for key, value in theirs.items()}
    return metrics(two / case)


@pytest.fixture(scope="module")
def two_processes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two")
    launch(
        ["--config_file", CONFIGS / "ddp.yaml", distributed_cases.__file__, folder, *distributed_cases.CASES],
        folder,
    )
    return folder


@pytest.mark.xdist_group("two_processes")
@pytest.mark.parametrize("case", distributed_cases.CASES)
def test_two_processes_give_the_update_of_one(case, two_processes, tmp_path):
    rows = assert_same_as_one_process(case, two_processes, tmp_path)
    sign = {"rollbacks": "rolled_back", "early_stop": "early_stop", "controls": "loss", "taught": "loss"}.get(
        case, "updates"
    )
    assert any(row[sign] for row in rows)


def test_two_machines_run_the_command_that_dice_recipes_gives(tiny_folder, tmp_path, capsys):
    assert main(["recipes", "ddp-multi-node", "--json"]) == 0
    _, _, *command, _ = shlex.split(json.loads(capsys.readouterr().out)["command"])
    Path("rows.json").write_text(json.dumps(ROWS))
    keys = {
        "model": tiny_folder,
        "data": {"train": "rows.json", "eval": "rows.json"},
        "reward": "tests.training:letters",
    }
    keys |= {**SMALL, "prompts_per_step": 5, "coordinator": True, "max_message_length": 3}
    Path("r.yaml").write_text(json.dumps({key: keys[key] for key in keys if key != "output_dir"}))

    (out, first), (more, second) = launch([*command, "r.yaml", "--seed", "1", "--json"], tmp_path, machines=2)
    assert (
        json.loads(out)["output_dir"] == str(Path("runs/r"))
        and not more
        and [*Path("runs").iterdir()] == [Path("runs/r")]
    )
    progress = [first.index(said) for said in ("Reading the recipe", "Loading PyTorch", "Loading the model")]
    assert progress == sorted(progress) and "Loading" not in second and "warning" not in first.lower()

    assert main(["train", "r.yaml", "seed=1", "output_dir=one"]) == 0
    two, one = (load_file(f"{run}/agents/agent_1/adapter_model.safetensors") for run in ("runs/r", "one"))
    assert all((two[key] - one[key]).norm() <= 2e-3 * one[key].norm() + 1e-6 for key in one)
    for ours, theirs in zip(metrics("runs/r"), metrics("one"), strict=True):
        assert ours == pytest.approx(theirs, rel=1e-2, abs=1e-4)


def test_the_fsdp2_config_is_one_that_accelerate_reads():
    config = load_config_from_file(str(CONFIGS / "fsdp2.yaml"))
    assert (config.distributed_type, config.fsdp_config["fsdp_version"]) == ("FSDP", 2)
