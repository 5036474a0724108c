"""Starting a vLLM server for a model of this process, and stopping it."""

import http.client
import importlib.util
import logging
import os
import shlex
import shutil
import socket
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import torch

from dice.engine.local import LocalEngine
from dice.engine.model.loading import find_file
from dice.engine.settings import Server, VLLMLaunch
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


def check_launch(launch: VLLMLaunch, trainer_devices: Sequence[torch.device]) -> None:
    """Refuse now what would otherwise fail minutes into the start."""
    if not hasattr(os, "killpg"):
        raise UserError("vLLM does not run on Windows. Start it elsewhere, and give its address as vllm.url.")
    if launch.python is None and importlib.util.find_spec("vllm") is None:
        raise UserError("vLLM is not installed here. Give it a venv, and name that venv's python as vllm.python.")
    _interpreter(launch)
    if launch.devices == "cpu":
        return
    if max(launch.devices) >= (count := torch.cuda.device_count()):
        raise UserError(
            f"vllm.devices names GPU {max(launch.devices)}, but this process sees {count} GPU(s), numbered from 0. "
            "Name others, or `cpu` for vLLM's CPU build."
        )
    shared = {device.index or 0 for device in trainer_devices if device.type == "cuda"} & set(launch.devices)
    if shared and launch.gpu_memory_utilization is None:
        raise UserError(
            f"The trainer runs on GPU {min(shared)}, whose memory vLLM would fill. Give vllm.devices other GPUs, "
            "or share this one by setting vllm.gpu_memory_utilization, say to 0.3."
        )


@contextmanager
def launched(launch: VLLMLaunch, engine: LocalEngine, folder: Path, key: str) -> Iterator[Server]:
    """A server on the loopback address, ready for the engine's adapters. It writes vllm.log in `folder`."""
    files, log = folder.resolve() / ".vllm", folder / "vllm.log"
    with socket.socket() as probe:
        probe.bind((_HOST, 0))
        port = probe.getsockname()[1]
    try:
        command = [_interpreter(launch), "-m", "vllm.entrypoints.openai.api_server", f"--host={_HOST}"]
        command += [f"--port={port}", *_model_flags(engine, files), *_flags(launch, engine), *launch.args]
        logger.info("Starting vLLM, which can take minutes. Its log is %s.", log)
        logger.debug("%s", shlex.join(command))
        with guarded(command, _environment(launch, key), log) as process:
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
                yield Server(url, _MODEL, KEY_VARIABLE, max_concurrency=256, timeout=launch.timeout)
            except ServerError as error:
                if process.poll() is None:
                    raise
                raise ServerError(f"vLLM has stopped; go on with resume=true. {_end_of(log)}") from error
    finally:
        remove(files)


def _interpreter(launch: VLLMLaunch) -> str:
    found = shutil.which(Path(launch.python).expanduser()) if launch.python else sys.executable
    if not found:
        raise UserError(f"vllm.python is '{launch.python}', which is no program. Name one like .venv/bin/python.")
    return str(Path(found).absolute())  # a link is not followed: it is what selects the venv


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
    return [f"--model={weights}", f"--tokenizer={files}", f"--served-model-name={_MODEL}"]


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
    ]
    if launch.devices == "cpu":  # this build crashes if it splits a seeded request's prompt over two passes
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
        "VLLM_HOST_IP": _HOST,  # or it opens a socket to a public address to learn its own
        "GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1],
        "PATH": os.pathsep.join([str(Path(_interpreter(launch)).parent), given.get("PATH", os.defpath)]),
    }
    if launch.devices == "cpu":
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
