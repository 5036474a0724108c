"""Rollouts from a vLLM server that holds the same base model, and every agent's adapter."""

import json
import logging
import math
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dice.engine.decoding.grammar import grammar_text, reply_schema
from dice.engine.lanes import Exchange, ThreadLane
from dice.engine.local import LocalEngine
from dice.engine.model.adapters import AdapterState
from dice.engine.records import Completion, Engine, Request, Sampling, Span, Tokens
from dice.engine.remote.server import Connection, sampling_fields
from dice.engine.scheduler import ScheduledEngine
from dice.engine.settings import Server
from dice.errors import ServerError, UserError
from dice.runs.storage import remove

logger = logging.getLogger(__name__)

_PROBE = (5, 9, 4, 7, 3, 8)  # token ids
JSON_FLAG = "--structured-outputs-config.backend=guidance"  # llguidance, which the local engine uses too
_JSON_PROBE = {"a": [1, 2]}
_WAKING_ERROR = 0.1  # nats. The same request to an idle server should give the very same number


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


def _are_same(ours: tuple[float, ...], theirs: tuple[float, ...]) -> bool:
    return len(ours) == len(theirs) and all(abs(a - b) < 1e-6 for a, b in zip(ours, theirs, strict=True))


def is_held_to_json(request: Request) -> bool:
    return request.schema is not None or request.must_call


def is_filtered(request: Request) -> bool:
    """vLLM's log-probabilities are then from after the grammar, cut or penalty, and ours from before."""
    own = request.sampling
    cuts = own.temperature > 0 and (own.top_p < 1 or own.top_k > 0)
    penalises = (own.repetition_penalty, own.presence_penalty, own.frequency_penalty) != (1, 0, 0)
    return is_held_to_json(request) or cuts or penalises


class _Sample(NamedTuple):
    tokens: Tokens
    logprobs: tuple[float, ...]
    finish_reason: str | None
    cached_tokens: int  # of the prompt


def _samples_in(reply: dict[str, Any]) -> list[_Sample]:
    """Those that are whole, in their order."""
    cached = ((reply.get("usage") or {}).get("prompt_tokens_details") or {}).get("cached_tokens") or 0
    samples = [
        _Sample(
            tuple(each["token_ids"]), tuple(each["logprobs"]["token_logprobs"]), each.get("finish_reason"), cached
        )
        for each in sorted(reply["choices"], key=lambda choice: choice["index"])
    ]
    return [
        each for each in samples if len(each.tokens) == len(each.logprobs) > 0 and each.finish_reason != "abort"
    ]


class _Traffic:
    """The requests that the server is working on. A caller who gives one up cannot call it back."""

    def __init__(self) -> None:
        self.round, self._open, self._changed = 0, 0, threading.Condition()

    @contextmanager
    def sending(self, made_in: int) -> Iterator[None]:
        with self._changed:
            if made_in != self.round:
                raise ServerError("The rollouts that made this request have ended.")
            self._open += 1
        try:
            yield
        finally:
            with self._changed:
                self._open -= 1
                self._changed.notify_all()

    def end_round(self, timeout: float | None) -> None:
        with self._changed:
            self.round += 1
            self._changed.wait_for(lambda: not self._open, timeout)


class VLLMEngine(ScheduledEngine):
    """Token ids go both ways, so the tokens that are trained on are exactly those that were sampled.

    The log-probabilities that a program is shown are vLLM's, from after any grammar or filter ruled tokens out.
    """

    batches_itself = True

    def __init__(self, local: LocalEngine, server: Server, folder: Path):
        self.local, self.server, self.folder = local, server, folder.resolve()
        self.connection = Connection(server)
        self.served: dict[str, str] = {}  # each adapter's present name on the server
        self.may_use_local, self.needed_local = True, False  # for requests that the server cannot answer
        self._published: dict[str, list[Tensor]] = {}
        self._traffic, self._announced = _Traffic(), set[str]()
        self._before_sleep: list[float] | None = None  # None while it is awake

    def check(self, temperature: float) -> None:
        """By default vLLM reports log-probabilities from before the temperature, which we cannot correct for."""
        if temperature == 1:
            return
        # After this filter a token's chance is 1, or 1/n if n tokens tie, as they can in half precision.
        only_the_best = {"max_tokens": 1, "temperature": 1, "top_k": 1}
        [choice] = self._sample(self.server.model, tuple(self.local.codec.tokenizer.encode("A")), only_the_best)
        ties = math.exp(-choice.logprobs[0])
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

    def _answer_with(self, adapter: AdapterState) -> tuple[float, ...]:
        name = self._load("probe", adapter)
        try:
            [choice] = self._sample(name, _PROBE, {"max_tokens": 4, "temperature": 0})
        finally:
            self._unload(name)
        return choice.logprobs

    def base_gap(self) -> float:
        """How far the server's base model is from ours, in nats per token of its own samples."""
        made = self._write(Request("", sampling=Sampling(max_tokens=16), n=4), _PROBE)
        ours = self.local.score(made).scores.logprobs.cpu()
        return float((ours - torch.tensor([each for one in made for each in one.logprobs])).abs().mean())

    def publish(self) -> dict[str, str]:
        """Load the adapters that have changed, and return `served`.

        Only their values tell: fused optimisers, and writes through `.data`, leave a tensor's version as it was.
        Each change gets a new name and folder: with the old ones, vLLM's prefix cache goes stale unnoticed.
        """
        adapters = self.local.network.adapters
        for name, parameters in adapters.parameters.items():
            weights = [weight.detach().to("cpu", copy=True) for weight in parameters.values()]
            if name in self.served and all(map(torch.equal, weights, self._published[name])):
                continue
            if name in self.served:
                self._unload(self.served.pop(name))
            self.served[name] = self._load(name, AdapterState.of(adapters.base, name))
            self._published[name] = weights
        return self.served

    def withdraw(self) -> None:
        for name in self.served.values():
            self._unload(name)
        self.served, self._published = {}, {}
        remove(self.folder)

    def settle(self, timeout: float | None = None) -> None:
        """Send none of the requests made so far, and wait for those that the server has already."""
        self._traffic.end_round(timeout)

    def sleep(self) -> None:
        """Have the server move its weights to the host and drop its cache, the prefix cache included."""
        self.settle()
        self._before_sleep = self._reflexes()
        self._post(f"{self._root}/sleep?level=1")  # level 2 would discard the weights

    def wake(self) -> None:
        """vLLM has been seen to wake with wrong weights and no error, so it must answer as it did before."""
        if self._before_sleep is None:
            return
        self._post(f"{self._root}/wake_up")
        before, self._before_sleep = self._before_sleep, None
        if not all(abs(now - then) < _WAKING_ERROR for now, then in zip(self._reflexes(), before, strict=True)):
            raise ServerError(
                "vLLM answers differently after sleeping, so its samples would be wrong. Try another version of "
                "vLLM, or keep it awake by naming its GPUs in vllm.devices."
            )

    @property
    def _root(self) -> str:
        return self.server.url.rstrip("/").removesuffix("/v1")

    def _reflexes(self) -> list[float]:
        """The best token's log-probability after two prompts. Unlike a longer answer, no tie can change it."""
        model, greedy = next(iter(self.served.values()), self.server.model), {"max_tokens": 1, "temperature": 0}
        return [self._sample(model, prompt, greedy)[0].logprobs[0] for prompt in (_PROBE[:3], _PROBE)]

    def route(self, request: Request) -> tuple[Engine, Request]:
        local, named = self.local.route(request)
        if not (kind := self._beyond_server(request)):
            return self, named
        self.fall_back(kind)
        return local, named

    def fall_back(self, kind: str) -> None:
        """Call it before the trainer's own model does this `kind` of work for a rollout."""
        self.needed_local = True
        if not self.may_use_local:
            raise ServerError(f"The trainer's model is being updated, and only it can make {kind}.")
        if kind not in self._announced:
            self._announced.add(kind)
            logger.warning("vLLM cannot make %s. The trainer's own model makes them, which may be slower.", kind)

    def _beyond_server(self, request: Request) -> str | None:
        """The kind of reply that this is, if the server would not make it as the local engine does."""
        codec = self.local.codec
        if request.choices:  # it would pick token by token, and not by the likelihood of each whole choice
            return "picks from a list"
        if request.top_logprobs:
            return "replies with top_logprobs"
        if not is_held_to_json(request):
            return None
        if not self._holds_to_json:
            return f"replies in JSON unless it is started with {JSON_FLAG}"
        if codec.opens_thought(codec.prompt_of(request)):
            return "replies in JSON that follow a thought"
        return None

    @cached_property
    def _holds_to_json(self) -> bool:
        """A server may refuse a grammar, ignore it, or read it with a library that lays JSON out otherwise."""
        grammar = {"grammar": grammar_text({"const": _JSON_PROBE})}
        try:
            [choice] = self._sample(self.server.model, _PROBE, {"max_tokens": 32, "structured_outputs": grammar})
        except UserError:
            return False
        return self.local.codec.decode(choice.tokens).strip() == json.dumps(_JSON_PROBE)

    def open_lane(self, keeps_prefixes: bool) -> ThreadLane:
        def split(request: Request) -> list[Exchange]:
            self.local.codec.grammar(request)  # which refuses a bad schema in our own words
            return [partial(self._write, request, self.local.codec.prompt_of(request), self._traffic.round)]

        return ThreadLane(split, self.server.max_concurrency)

    def _write(self, request: Request, prompt: Tokens, made_in: int | None = None) -> list[Completion]:
        codec, sampling, schema = self.local.codec, request.sampling, reply_schema(request)
        unfiltered = {"top_p": 1, "top_k": 0, "repetition_penalty": 1, "min_p": 0}  # not the model's own defaults
        fields = {
            **unfiltered,
            **sampling_fields(sampling),
            "max_tokens": codec.room(prompt, sampling.max_tokens),
            "stop_token_ids": codec.stop_ids,
            "n": request.n if sampling.temperature else 1,
            "seed": request.seed % 2**62,  # sample i uses seed + i; derived seeds lie far apart
            "structured_outputs": None if schema is None else {"grammar": grammar_text(schema)},
        }
        model = self.served[request.adapter] if request.adapter else self.server.model
        choices = self._sample(model, prompt, fields, made_in)
        made = [
            Completion(
                text=codec.decode(choice.tokens, sampling.stop, prompt),
                span=Span(request.adapter, prompt, choice.tokens),
                logprobs=choice.logprobs,
                finish_reason="length" if choice.finish_reason == "length" else "stop",
                prompt_tokens=len(prompt),
                completion_tokens=len(choice.tokens),
                temperature=sampling.scoring_temperature,
                cached_tokens=choice.cached_tokens,
            )
            for choice in choices * (request.n // len(choices))
        ]
        return [codec.with_calls(request, completion) for completion in made]

    def _sample(
        self, model: str, prompt: Tokens, fields: dict[str, Any], made_in: int | None = None
    ) -> list[_Sample]:
        """`made_in` is the round of traffic that the request belongs to, if that may have ended."""
        asked = {"model": model, "prompt": prompt, **fields, "logprobs": 0, "return_token_ids": True}
        body = {name: value for name, value in (asked | self.server.extra_body).items() if value is not None}

        def exchange() -> list[_Sample]:
            with nullcontext() if made_in is None else self._traffic.sending(made_in):
                samples = _samples_in(self.connection.post("/completions", body))
            if len(samples) != fields.get("n", 1):
                raise IndexError("some samples are missing or cut")
            return samples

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
