"""Rollouts from a vLLM server that holds the same base model, and every agent's adapter."""

import math
import uuid
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from dice.engine.lanes import Exchange, ThreadLane
from dice.engine.local import LocalEngine
from dice.engine.model.adapters import AdapterState
from dice.engine.records import Completion, Engine, Request, Span
from dice.engine.remote.server import Connection, sampling_fields
from dice.engine.scheduler import ScheduledEngine
from dice.engine.settings import Server
from dice.errors import ServerError, UserError
from dice.runs.storage import remove

_PROBE = (5, 9, 4, 7, 3, 8)  # token ids


def _kind_of(key: str) -> str | None:
    """The last part of a layer's name, such as q_proj, if this is the key of a LoRA's second matrix."""
    layer, found, _ = key.partition(".lora_B.")
    return layer.rpartition(".")[2] if found else None


def _changing(adapter: AdapterState, kind: str | None) -> AdapterState:
    """An adapter of the same shape that moves the outputs of one kind of layer by about a tenth, and no others."""
    draw, weights = torch.Generator().manual_seed(0), dict(adapter.weights)
    for key, weight in adapter.weights.items():
        if ".lora_" in key and weight.dim() == 2:
            size = 1 if ".lora_A." in key else 0.1 * (_kind_of(key) == kind)
            weights[key] = size * torch.randn(weight.shape, generator=draw) / weight.shape[1] ** 0.5
    return replace(adapter, weights=weights)


def _are_same(ours: list[float], theirs: list[float]) -> bool:
    return len(ours) == len(theirs) and all(abs(a - b) < 1e-6 for a, b in zip(ours, theirs, strict=True))


def _is_masked(request: Request) -> bool:
    return bool(request.choices or request.schema is not None or request.must_call)


class VLLMEngine(ScheduledEngine):
    """Token ids go both ways, so the tokens that are trained on are exactly those that were sampled."""

    def __init__(self, local: LocalEngine, server: Server, folder: Path):
        self.local, self.server, self.folder = local, server, folder.resolve()
        self.connection = Connection(server)
        self.served: dict[str, str] = {}  # each adapter's present name on the server
        self._versions: list[int] = []

    def check(self, temperature: float) -> None:
        """By default vLLM reports log-probabilities from before the temperature, which we cannot correct for."""
        if temperature == 1:
            return
        # After this filter a token's chance is 1, or 1/n if n tokens tie, as they can in half precision.
        only_the_best = {"max_tokens": 1, "temperature": 1, "top_k": 1}
        [choice] = self._sample(self.server.model, tuple(self.local.codec.tokenizer.encode("A")), only_the_best)
        ties = math.exp(-choice.logprobs.token_logprobs[0])
        if abs(ties - round(ties)) > 1e-4:
            raise UserError("For a temperature other than 1, start vLLM with --logprobs-mode processed_logprobs.")

    def check_adapters(self) -> None:
        """vLLM loads an adapter whose keys it does not know, and then ignores them.

        So for each kind of layer, an adapter that changes only those layers must change the server's answer.
        """
        adapters = self.local.network.adapters
        states = (AdapterState.of(adapters.base, name) for name in adapters.parameters)
        for state in {frozenset(state.weights): state for state in states}.values():
            unchanged = self._answer_with(_changing(state, None))
            kinds = sorted({kind for key in state.weights if (kind := _kind_of(key))})
            ignored = [kind for kind in kinds if _are_same(self._answer_with(_changing(state, kind)), unchanged)]
            if ignored:
                mend = "Leave them out of `target_modules`, try" if len(ignored) < len(kinds) else "Try"
                raise UserError(
                    f"vLLM loads the adapter {state.source} but ignores its weights on {', '.join(ignored)}, so it "
                    f"would not sample from the policy. {mend} another version of vLLM, or train without `vllm`."
                )

    def _answer_with(self, adapter: AdapterState) -> list[float]:
        name = self._load("probe", adapter)
        try:
            [choice] = self._sample(name, _PROBE, {"max_tokens": 4, "temperature": 0})
        finally:
            self._unload(name)
        return choice.logprobs.token_logprobs

    def publish(self) -> dict[str, str]:
        """Load the adapters, if they have changed, and return `served`.

        Each version gets a new name and folder: with the old ones, vLLM's prefix cache goes stale unnoticed.
        """
        adapters = self.local.network.adapters
        versions = [weight._version for weight in adapters.weights()]  # counts of in-place changes
        if versions != self._versions:
            self.withdraw()
            for adapter in adapters.parameters:
                self.served[adapter] = self._load(adapter, AdapterState.of(adapters.base, adapter))
            self._versions = versions
        return self.served

    def withdraw(self) -> None:
        for name in self.served.values():
            self._unload(name)
        self.served, self._versions = {}, []
        remove(self.folder)

    def route(self, request: Request) -> tuple[Engine, Request]:
        """A server reports probabilities after masking, so choices and replies under a grammar are made here."""
        local, named = self.local.route(request)
        return local if _is_masked(request) else self, named

    def open_lane(self, keeps_prefixes: bool) -> ThreadLane:
        def split(request: Request) -> list[Exchange]:
            return [partial(self._write, request, self.local.codec.prompt_of(request))]

        return ThreadLane(split, self.server.max_concurrency)

    def _write(self, request: Request, prompt: tuple[int, ...]) -> list[Completion]:
        codec, sampling = self.local.codec, request.sampling
        fields = {
            **{
                "top_p": 1,
                "top_k": 0,
                "repetition_penalty": 1,
                "min_p": 0,
            },  # or the model's own defaults would apply
            **sampling_fields(sampling),
            "max_tokens": codec.room(prompt, sampling.max_tokens),
            "stop_token_ids": codec.stop_ids,
            "n": request.n if sampling.temperature else 1,
            "seed": request.seed % 2**62,  # sample i uses seed + i; derived seeds lie far apart
        }
        choices = self._sample(
            self.served[request.adapter] if request.adapter else self.server.model, prompt, fields
        )
        made = [
            Completion(
                text=codec.decode(choice.token_ids, sampling.stop, prompt),
                span=Span(request.adapter, prompt, tuple(choice.token_ids)),
                logprobs=tuple(choice.logprobs.token_logprobs),
                finish_reason="length" if choice.finish_reason == "length" else "stop",
                prompt_tokens=len(prompt),
                completion_tokens=len(choice.token_ids),
                temperature=sampling.scoring_temperature,
            )
            for choice in choices * (request.n // len(choices))
        ]
        return [codec.with_calls(request, completion) for completion in made]

    def _sample(self, model: str, prompt: tuple[int, ...], fields: dict[str, Any]) -> list[Any]:
        def exchange() -> list[Any]:
            asked = {**fields, "logprobs": 0, "return_token_ids": True, **self.server.extra_body}
            body = {name: value for name, value in asked.items() if value is not None}
            reply: Any = self.connection.client.completions.create(
                model=model, prompt=list(prompt), extra_body=body
            )
            self.connection.check_for_error(reply)
            whole = [c for c in reply.choices if len(c.token_ids) == len(c.logprobs.token_logprobs) > 0]
            if len(whole) != fields.get("n", 1):
                raise IndexError("some samples are missing or cut")
            return sorted(whole, key=lambda choice: choice.index)

        return self.connection.call(exchange)

    def _load(self, stem: str, adapter: AdapterState) -> str:
        """Returns its name on the server."""
        name = f"{stem}-{uuid.uuid4().hex[:12]}"
        adapter.write(self.folder / name)
        try:
            self._post("/load_lora_adapter", lora_name=name, lora_path=str(self.folder / name))
        except UserError as error:
            raise UserError(
                f"vLLM did not load an adapter. It must be able to read {self.folder}, and be started with "
                f"--enable-lora, a large enough --max-lora-rank and VLLM_ALLOW_RUNTIME_LORA_UPDATING=1. {error}"
            ) from None
        return name

    def _unload(self, name: str) -> None:
        with suppress(UserError, ServerError):  # a server that has restarted has forgotten it already
            self._post("/unload_lora_adapter", lora_name=name)
        remove(self.folder / name)

    def _post(self, path: str, **body: str) -> None:
        self.connection.call(lambda: self.connection.client.post(path, body=body, cast_to=str))
