"""The vLLM server of a run: starting it, keeping its adapters up to date, and taking turns with it on a GPU."""

import logging
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import TypeVar

from dice.engine.batching import free_memory
from dice.engine.remote.vllm import VLLMEngine
from dice.engine.remote.vllm_install import serve_command
from dice.engine.remote.vllm_launch import KEY_VARIABLE, check_launch, launched, model_files
from dice.engine.settings import Server, VLLMLaunch
from dice.errors import UserError
from dice.runs.storage import remove
from dice.team.team import Team
from dice.trainers.components.importance import check_gap
from dice.trainers.runtime.distributed import Distributed

logger = logging.getLogger(__name__)

Result = TypeVar("Result")

_PATIENCE = 30  # seconds for the last requests to end, once training has


def serve(
    team: Team, server: Server | VLLMLaunch | None, folder: Path, distributed: Distributed
) -> "ServedRollouts | None":
    """None if the trainer is to sample for itself. So a recipe for GPUs can still be tried on a laptop."""
    if server is None:
        return None
    has_no_gpu = team.engine.network.device.type != "cuda"
    if (
        isinstance(server, VLLMLaunch)
        and server.devices is None
        and has_no_gpu
        and not serve_command(server.python)
    ):
        if distributed.is_main:
            logger.warning("vLLM is not installed and this run has no CUDA GPU, so the trainer samples for itself.")
        return None
    return ServedRollouts(team, server, folder, distributed)


class ServedRollouts:
    """`server` runs already, or is to be started. The adapters reach it through `folder`, within the run's.

    A server that takes turns with the trainer belongs to one process. Any other is shared, and the first process
    looks after it.
    """

    def __init__(self, team: Team, server: Server | VLLMLaunch, folder: Path, distributed: Distributed):
        self.team, self.server, self.folder, self.distributed = team, server, folder, distributed
        self.takes_turns = isinstance(server, VLLMLaunch) and server.devices is None
        self.engine: VLLMEngine | None = None
        self._stack: ExitStack | None = None
        if isinstance(server, Server):
            self._check_temperatures(VLLMEngine(team.engine, server, folder))
            return
        if not self.takes_turns and sum(distributed.gather(distributed.accelerator.is_local_main_process)) > 1:
            raise UserError("vllm.devices is for one machine. For several, set vllm=true, or give vllm.url.")
        check_launch(server, distributed.gather(team.engine.network.device))

    @contextmanager
    def attached(self) -> Iterator[None]:
        """The server is used only within this block, which leaves nothing on it."""
        try:
            with ExitStack() as self._stack:
                yield
        finally:
            self.engine, self._stack = None, None

    @property
    def is_sampling(self) -> bool:
        return self.team.sampler is self.engine

    @contextmanager
    def sampling(self) -> Iterator[None]:
        """The team samples from the server, with the adapters as they are now.

        Outside, the server may be asleep or out of date, so a callback that asks the team gets the local model.
        The first block waits for the server to start: by then the run's checks are done.
        """
        if self._stack is None or self.is_sampling:
            yield
            return
        if self.takes_turns:
            free_memory()  # vLLM cannot use what PyTorch's allocator has kept
        self.engine = engine = self.engine or self._connect(self._stack)
        engine.wake()
        engine.settle()
        self.distributed.meet()  # no process may still need the old adapters
        engine.served = self._on_owner(engine.publish)
        self.team.sampler = engine
        try:
            yield
        finally:
            self.team.sampler = self.team.engine
        if self.takes_turns:
            engine.sleep()

    def _on_owner(self, work: Callable[[], Result]) -> Result:
        return work() if self.takes_turns else self.distributed.on_main(work)

    def _connect(self, stack: ExitStack) -> VLLMEngine:
        index, is_ours = self.distributed.index, isinstance(self.server, VLLMLaunch)
        own = f"-{index}" if self.takes_turns and index else ""
        folder = self.folder.with_name(self.folder.name + own)
        server = self._start(self.server, stack, own) if isinstance(self.server, VLLMLaunch) else self.server
        engine = VLLMEngine(self.team.engine, server, folder)
        if self.takes_turns or self.distributed.is_main:
            # A server that is about to be stopped need not unload anything, and may be past answering.
            stack.callback(partial(remove, engine.folder) if is_ours else engine.withdraw)
        stack.callback(engine.settle, 0 if is_ours else _PATIENCE)
        if self.takes_turns:  # the checks are then of a server that has slept
            engine.sleep()
            engine.wake()
        if is_ours:
            self._on_owner(lambda: self._check_temperatures(engine))
        self._on_owner(engine.check_adapters)
        if not is_ours:  # a step cannot always tell, as its replies may all be in JSON
            self._on_owner(lambda: check_gap(engine.base_gap()))
        return engine

    def _start(self, launch: VLLMLaunch, stack: ExitStack, suffix: str) -> Server:
        local, run = self.team.engine, self.folder.parent
        os.environ[KEY_VARIABLE] = key = self._on_owner(secrets.token_hex)
        stack.callback(os.environ.pop, KEY_VARIABLE, None)
        model = self.distributed.on_main(lambda: stack.enter_context(model_files(local, run)))
        log = run / f"vllm{suffix}.log"
        return self._on_owner(lambda: stack.enter_context(launched(launch, local, model, log, key)))

    def _check_temperatures(self, engine: VLLMEngine) -> None:
        sampling = self.team.settings.sampling
        for temperature in {sampling.of(agent.name).temperature for agent in self.team.agents if not agent.model}:
            engine.check(temperature)
