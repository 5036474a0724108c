"""Training on rollouts that a vLLM server samples."""

import os
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from statistics import fmean

import torch
from torch import Tensor

from dice.engine.remote.vllm import VLLMEngine
from dice.engine.remote.vllm_launch import KEY_VARIABLE, check_launch, launched
from dice.engine.settings import Server, VLLMLaunch
from dice.errors import UserError
from dice.runs.storage import remove
from dice.team.team import Team
from dice.trainers.components.batch import Batch
from dice.trainers.runtime.distributed import Distributed

_MAX_MEAN_GAP = 0.5  # rounding gives a few hundredths of a nat


class ServedRollouts:
    """`server` runs already, or is to be started. The adapters reach it through `folder`, within the run's."""

    def __init__(self, team: Team, server: Server | VLLMLaunch, folder: Path, distributed: Distributed):
        self.team, self.server, self.folder, self.distributed = team, server, folder, distributed
        self.engine: VLLMEngine | None = None
        self._stack: ExitStack | None = None
        if isinstance(server, Server):
            self._check_temperatures(VLLMEngine(team.engine, server, folder))
            return
        if sum(distributed.gather(distributed.accelerator.is_local_main_process)) > 1:
            raise UserError("vllm.devices is for one machine. For several, start vLLM yourself and give vllm.url.")
        check_launch(server, distributed.gather(team.engine.network.device))

    @contextmanager
    def attached(self) -> Iterator[None]:
        """The team samples from the server in this block, and leaves nothing on it."""
        try:
            with ExitStack() as self._stack:
                yield
        finally:
            self.team.sampler, self.engine, self._stack = self.team.engine, None, None

    def refresh(self) -> None:
        """Call it before the team plays. The first call waits for the server: by then the run's checks are done."""
        if self._stack is None:
            return
        if self.engine is None:
            self.team.sampler = self.engine = self._connect(self._stack)
        self.engine.served = self.distributed.on_main(self.engine.publish)

    def _connect(self, stack: ExitStack) -> VLLMEngine:
        server, on_main = self.server, self.distributed.on_main
        if isinstance(launch := server, VLLMLaunch):
            os.environ[KEY_VARIABLE] = key = on_main(secrets.token_hex)
            stack.callback(os.environ.pop, KEY_VARIABLE, None)
            server = on_main(
                lambda: stack.enter_context(launched(launch, self.team.engine, self.folder.parent, key))
            )
        assert isinstance(server, Server)
        engine = VLLMEngine(self.team.engine, server, self.folder)
        if self.distributed.is_main:
            # A server that is about to be stopped need not unload anything, and may be past answering.
            stack.callback(engine.withdraw if server is self.server else partial(remove, engine.folder))
        if server is not self.server:
            on_main(lambda: self._check_temperatures(engine))
        on_main(engine.check_adapters)
        return engine

    def _check_temperatures(self, engine: VLLMEngine) -> None:
        sampling = self.team.settings.sampling
        for temperature in {sampling.of(agent.name).temperature for agent in self.team.agents if not agent.model}:
            engine.check(temperature)

    def importance_weights(self, batch: Batch, cap: float) -> tuple[Tensor, dict[str, float]]:
        """The server's arithmetic is not ours, so its samples are a little off-policy. Also returns the gap."""
        sampled = [logprob for completion in batch.scored.completions for logprob in completion.logprobs]
        gap = batch.scored.scores.logprobs - torch.tensor(sampled, device=batch.device)
        mean = fmean(batch.agent_means(gap.abs()))
        largest = max(self.distributed.gather(float(gap.abs().max()) if len(gap) else 0.0))
        if mean > _MAX_MEAN_GAP:
            raise UserError(
                f"The server's log-probabilities are {mean:.2f} nats per token from the trainer's. "
                "Check that it serves the same base model."
            )
        return gap.exp().clamp(max=cap), {"server/logprob_gap": mean, "server/max_logprob_gap": largest}
