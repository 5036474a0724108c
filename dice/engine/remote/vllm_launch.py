"""Starting a vLLM server for a model of this process, and stopping it."""

import http.client
import logging
import math
import os
import shlex
import shutil
import socket
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import torch

from dice.engine.local import LocalEngine
from dice.engine.model.loading import find_file
from dice.engine.remote import vllm_key
from dice.engine.remote.vllm import JSON_FLAG
from dice.engine.remote.vllm_install import how_to_install, serve_command
from dice.engine.settings import VLLM_REQUESTS, Server, VLLMLaunch
from dice.errors import ServerError, UserError
from dice.runs.guard import guarded
from dice.runs.storage import remove
from dice.terminal import printable

logger = logging.getLogger(__name__)

KEY_VARIABLE = "DICE_VLLM_KEY"  # other users of the machine can reach the port, and it loads any folder
_HOST, _MODEL = "127.0.0.1", "base"
_LORA_RANKS = (8, 16, 32, 64, 128, 256, 320, 512)  # those that --max-lora-rank takes
# With the variables of `accelerate launch`, vLLM would try to join the trainer's process group.
_LAUNCHERS = ("RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE", "MASTER_", "GROUP_", "ROLE_", "TORCHELASTIC_")
_LOG_LINES = 12
_SPARE_SHARE = 0.1  # of a GPU: for vLLM's CUDA context, and for what the trainer computes during the rollouts


def check_launch(launch: VLLMLaunch, trainer_devices: Sequence[torch.device]) -> None:
    """Refuse now what would otherwise fail minutes into the start."""
    if not hasattr(os, "killpg"):
        raise UserError("vLLM does not run on Windows. Start it elsewhere, and give its address as vllm.url.")
    _command(launch)
    if not isinstance(launch.devices, list):
        return
    if max(launch.devices) >= (count := torch.cuda.device_count()):
        raise UserError(
            f"vllm.devices names GPU {max(launch.devices)}, but this process sees {count} GPU(s), numbered from 0. "
            "Name others, or `cpu` for vLLM's CPU build."
        )
    if (shared := shared_gpus(launch, trainer_devices)) and launch.gpu_memory_utilization is None:
        raise UserError(
            f"The trainer runs on GPU {min(shared)}, whose memory vLLM would fill. Give vllm.devices other GPUs, "
            "or set vllm=true, with which the two take turns."
        )


def shared_gpus(launch: VLLMLaunch, trainer_devices: Sequence[torch.device]) -> set[int]:
    named = launch.devices if isinstance(launch.devices, list) else []
    return {device.index or 0 for device in trainer_devices if device.type == "cuda"} & set(named)


@contextmanager
def model_files(engine: LocalEngine, folder: Path) -> Iterator[list[str]]:
    """Gives the arguments that name the engine's model to a server. What they need is kept in `folder`."""
    files = folder.resolve() / ".vllm"
    try:
        yield _model_flags(engine, files)
    finally:
        remove(files)


@contextmanager
def launched(launch: VLLMLaunch, engine: LocalEngine, model: list[str], log: Path, key: str) -> Iterator[Server]:
    """A server on the loopback address, ready for the engine's adapters. `model` is what `model_files` gave."""
    with socket.socket() as probe:
        probe.bind((_HOST, 0))
        port = probe.getsockname()[1]
    sleeps = launch.devices is None
    launch = _beside(engine, launch) if sleeps else launch
    command = [*_command(launch), *model, f"--host={_HOST}", f"--port={port}", *_flags(launch, engine)]
    environment = _environment(launch, key)
    with tempfile.TemporaryDirectory() as modules:
        if sleeps:
            shutil.copyfile(vllm_key.__file__, Path(modules, "dice_vllm_key.py"))
            command.append("--middleware=dice_vllm_key.RequireKey")
            command += [] if launch.devices == "cpu" else ["--enable-sleep-mode"]  # a CPU only pauses
            path = os.pathsep.join(filter(None, [modules, environment.get("PYTHONPATH")]))
            environment |= {"VLLM_SERVER_DEV_MODE": "1", "PYTHONPATH": path}
        command += launch.args
        logger.info("Starting vLLM, which can take minutes. Its log is %s.", log)
        logger.debug("%s", shlex.join(command))
        with guarded(command, environment, log) as process:
            deadline = time.monotonic() + launch.startup_timeout
            while not _is_healthy(port):
                if process.poll() is not None:
                    raise ServerError(f"vLLM stopped while it was starting. {_end_of(log)}")
                if time.monotonic() > deadline:
                    raise ServerError(
                        f"vLLM was not ready after {launch.startup_timeout:g} s. Raise vllm.startup_timeout. "
                        + _end_of(log)
                    )
                time.sleep(0.2)
            try:
                url = f"http://{_HOST}:{port}/v1"
                yield Server(url, _MODEL, KEY_VARIABLE, max_concurrency=VLLM_REQUESTS, timeout=launch.timeout)
            except ServerError as error:
                if process.poll() is None:
                    raise
                raise ServerError(f"vLLM has stopped; go on with resume=true. {_end_of(log)}") from error


def _command(launch: VLLMLaunch) -> list[str]:
    if not (command := serve_command(launch.python)):
        raise UserError(f"vLLM is not installed. {how_to_install()} To train without it, set vllm=null.")
    return command


def _beside(engine: LocalEngine, launch: VLLMLaunch) -> VLLMLaunch:
    """The launch on the engine's own device, with the memory that will be free whenever the team plays."""
    device = engine.network.device
    if device.type != "cuda":
        return replace(launch, devices="cpu")
    index = torch.cuda.current_device() if device.index is None else device.index
    free, total = torch.cuda.mem_get_info(index)
    moments = 2 * sum(weight.nbytes for weight in engine.network.adapters.weights())  # Adam has yet to make them
    share = launch.gpu_memory_utilization or math.floor(100 * ((free - moments) / total - _SPARE_SHARE)) / 100
    if share <= 0:
        raise UserError(
            f"GPU {index} has no memory left for vLLM. Give it others in vllm.devices, or set vllm=null."
        )
    return replace(launch, devices=[index], gpu_memory_utilization=share)


def _model_flags(engine: LocalEngine, files: Path) -> list[str]:
    """The very weights that the trainer has, with any changes that were made to them in memory."""
    origin, tokenizer = engine.origin, engine.codec.tokenizer
    origin.look_again()
    if origin.needs_weights_stored():
        origin.store(files, tokenizer)
        weights = origin.weights_in(files)
    elif config := find_file(origin.name, "config.json"):
        tokenizer.save_pretrained(files)
        shutil.copyfile(config, files / config.name)  # vLLM looks for one beside the tokenizer
        weights = config.parent.absolute()
    else:
        raise UserError(f"vLLM needs the model's files, and '{origin.name}' has no config.json. Save the model.")
    return [str(weights), f"--tokenizer={files}", f"--served-model-name={_MODEL}"]


def _flags(launch: VLLMLaunch, engine: LocalEngine) -> list[str]:
    adapters = engine.network.adapters.parameters
    rank = max((len(w) for each in adapters.values() for key, w in each.items() if ".lora_A." in key), default=1)
    flags = [
        f"--dtype={str(engine.network.dtype).removeprefix('torch.')}",
        "--max-model-len=-1",  # as much of the model's context as memory holds
        "--enable-lora",
        f"--max-loras={len(adapters)}",
        f"--max-lora-rank={next((allowed for allowed in _LORA_RANKS if allowed >= rank), rank)}",
        "--generation-config=vllm",  # or the model's own sampling defaults would apply
        "--logprobs-mode=processed_logprobs",  # after the temperature
        "--enable-prompt-tokens-details",  # so that a program sees what the prefix cache saved
        JSON_FLAG,
    ]
    if not isinstance(
        launch.devices, list
    ):  # the CPU's build crashes if it splits a seeded request's prompt over two passes
        return [*flags, "--enforce-eager", "--no-enable-chunked-prefill"]
    share = launch.gpu_memory_utilization
    flags.append(f"--tensor-parallel-size={len(launch.devices)}")
    return [*flags, f"--gpu-memory-utilization={share}"] if share else flags


def _environment(launch: VLLMLaunch, key: str) -> dict[str, str]:
    given = {name: value for name, value in os.environ.items() if not name.startswith(_LAUNCHERS)}
    ours = {
        "VLLM_ALLOW_RUNTIME_LORA_UPDATING": "1",
        "VLLM_API_KEY": key,
        "VLLM_NO_USAGE_STATS": "1",
        "DO_NOT_TRACK": "1",
        "HF_HUB_OFFLINE": "1",
        "PYTHONSAFEPATH": "1",  # or the module form would import from the working directory
        "VLLM_HOST_IP": _HOST,  # or it opens a socket to a public address to learn its own
        "GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1],
        "PATH": os.pathsep.join([str(Path(_command(launch)[0]).parent), given.get("PATH", os.defpath)]),
    }
    if not isinstance(launch.devices, list):
        on_cpu = {"VLLM_CPU_KVCACHE_SPACE": "2", "VLLM_CPU_OMP_THREADS_BIND": "nobind", "TORCHDYNAMO_DISABLE": "1"}
        return on_cpu | given | ours | {"CUDA_VISIBLE_DEVICES": ""}
    visible = given.get("CUDA_VISIBLE_DEVICES")
    names = [visible.split(",")[index].strip() if visible else str(index) for index in launch.devices]
    return given | ours | {"CUDA_VISIBLE_DEVICES": ",".join(names)}


def _is_healthy(port: int) -> bool:
    connection = http.client.HTTPConnection(_HOST, port, timeout=5)  # which, unlike urllib, asks no proxy
    with suppress(OSError, http.client.HTTPException), closing(connection):
        connection.request("GET", "/health")
        return connection.getresponse().status == 200
    return False


def _end_of(log: Path) -> str:
    lines = log.read_text(encoding="utf-8", errors="replace").splitlines()[-_LOG_LINES:]
    return "\n  ".join([f"{log} ends:", *(printable(line[:300]) for line in lines)])
