"""Choose the fastest way through a model that still gives the model's own numbers."""

import logging
from typing import Any

import torch
from torch import Tensor

from dice.engine.model.head import Head
from dice.engine.model.hooks import Hooks, Pass
from dice.engine.model.precision import agree, check_range
from dice.engine.model.routing import Routes
from dice.engine.records import Span
from dice.engine.runners.attention import IMPLEMENTATION
from dice.engine.runners.base import DecodeSequence, Runner
from dice.engine.runners.cache import LayerShape
from dice.engine.runners.packed import PackedRunner
from dice.engine.runners.padded import CausalRunner, Seq2SeqRunner
from dice.engine.runners.varlen_trial import AttentionKind, check_varlen
from dice.engine.settings import EngineSettings
from dice.errors import UserError, first_line

logger = logging.getLogger(__name__)

_PROBES = [Span(None, (5, 9, 4), (7, 3, 8)), Span(None, (5, 9, 4), (6, 2, 3)), Span(None, (8, 3), (4, 7, 2))]
_FAILURES = (RuntimeError, TypeError, ValueError, IndexError)
_SLOWER = "%s not used. The results are the same, but slower. (%s)"


def choose_runner(hooks: Hooks, head: Head, device: torch.device) -> Runner:
    model = hooks.model
    _check_head(model, head, device)
    if model.config.is_encoder_decoder:
        return Seq2SeqRunner(hooks, device)
    general, packed = CausalRunner(hooks, device), PackedRunner(hooks, device)
    obstacle = obstacle_in_config(model) or _obstacle_in_trial(model, general, packed, head.linear.weight.dtype)
    if not obstacle:
        if device.type == "cuda":
            _try_cuda_shortcuts(packed, head.linear.weight.dtype)
        return packed
    logger.warning(
        "%s %s, so training reads each prompt once per sample, there is no prefix cache, and new rows cannot "
        "join a running batch. The results are the same, but slower.",
        type(model).__name__,
        obstacle,
    )
    return general


def obstacle_in_config(model: Any) -> str | None:
    """Why a causal model cannot run packed, as far as that shows without its weights."""
    config = model.config.get_text_config()
    kinds = set(getattr(config, "layer_types", None) or []) - {"full_attention", "sliding_attention"}
    if kinds:
        return f"has {min(kinds).replace('_', ' ')} layers"
    if getattr(config, "attn_logit_softcapping", None):
        return "caps its attention logits"
    if not model._supports_attention_backend:
        return "does not take another attention function"
    return None


@torch.no_grad()
def _obstacle_in_trial(model: Any, general: Runner, packed: PackedRunner, dtype: torch.dtype) -> str | None:
    """A config does not show every layer that mixes tokens, so try scoring and decoding."""
    expected, original = general.states(_PROBES), model.config._attn_implementation
    model.set_attn_implementation(IMPLEMENTATION)
    try:
        if not agree(packed.states(_PROBES), expected, dtype):
            obstacle = "mixes tokens outside attention"
        elif (seen := _watch_attention(packed)).windows != _windows_in_config(model, len(packed.shapes)):
            obstacle = "does not tell attention of its sliding window"
        elif len(set(seen.layers)) < len(seen.layers):  # `Context` knows keys and values by their layer
            obstacle = "runs an attention layer twice"
        elif not any(_decodes(packed, joins_siblings, expected, dtype) for joins_siblings in (True, False)):
            obstacle = "gives other values when it decodes from a shared cache"
        else:
            return None
    except _FAILURES as error:
        obstacle = f"fails on packed prompts ({first_line(error)})"
    model.set_attn_implementation(original)
    packed.hooks.group_linears(joins_siblings=False)
    return obstacle


@torch.no_grad()
def _try_cuda_shortcuts(packed: PackedRunner, dtype: torch.dtype) -> None:
    """Each is left on only if the model gives with it what it gave without."""
    expected = packed.states(_PROBES)
    try:
        for kind in dict.fromkeys(_watch_attention(packed).kinds):
            check_varlen(kind, packed.device)
        packed.uses_varlen = True
    except _FAILURES as error:
        logger.warning(_SLOWER, "PyTorch's variable-length attention is", first_line(error))
    try:
        packed.hooks.join_rotations()
        if not agree(_decoded(packed), expected, dtype):
            raise ValueError("the model decodes other values with them")
    except _FAILURES as error:
        packed.uses_varlen = packed.hooks.joins_rotations = False
        logger.warning(_SLOWER, "Variable-length attention and the joined rotation are", first_line(error))


class _AttentionCalls:
    """A layout that notes what each attention layer is given."""

    def __init__(self) -> None:
        self.shapes: list[LayerShape] = []
        self.windows: list[int | None] = []
        self.layers: list[Any] = []
        self.kinds: list[AttentionKind] = []

    def attend(self, layer: Any, query: Tensor, key: Tensor, value: Tensor, *terms: Any) -> Tensor:
        self.shapes.append(LayerShape(key.shape[1], key.shape[2], value.shape[2], value.dtype))
        self.windows.append(terms[1])
        self.layers.append(layer)
        self.kinds.append(AttentionKind(self.shapes[-1], query.shape[1], bool(terms[1]), terms[2] is not None))
        return value.new_zeros(*query.shape[:2], value.shape[2])


def _watch_attention(packed: PackedRunner) -> _AttentionCalls:
    """It also tells the runner what its cache must hold."""
    calls = _AttentionCalls()
    packed.run(Pass(Routes.of([None], packed.device)), packed.tensor([5]), packed.tensor([0]), calls)
    packed.shapes = calls.shapes
    return calls


def _windows_in_config(model: Any, layers: int) -> list[int | None]:
    """The probes are shorter than any real window, so they would not show one that only a mask enforces."""
    config = model.config.get_text_config()
    kinds = getattr(config, "layer_types", None) or ["sliding_attention"] * layers
    window = getattr(config, "sliding_window", None) or None
    return [window if kind == "sliding_attention" else None for kind in kinds[:layers]]


def _decodes(packed: PackedRunner, joins_siblings: bool, expected: Tensor, dtype: torch.dtype) -> bool:
    """Whether writing the probes token by token gives the states that reading them did."""
    packed.hooks.group_linears(joins_siblings)
    try:
        return agree(_decoded(packed), expected, dtype)
    except _FAILURES:
        if not joins_siblings:
            raise
        return False


def _decoded(packed: PackedRunner) -> Tensor:
    decoder = packed.decoder(EngineSettings(generation_batch_tokens=4096))
    spans = {DecodeSequence(span._replace(tokens=()), len(span.tokens)): span for span in _PROBES}
    sequences = list(spans)
    decoder.admit(sequences, pass_tokens=1024)
    states = [decoder.prefill(sequences)]
    for step in range(len(_PROBES[0].tokens) - 1):
        for sequence, span in spans.items():
            sequence.tokens.append(span.tokens[step])
        decoder.make_room()
        states.append(decoder.step(sequences))
    return torch.stack(states, 1).flatten(0, 1)


@torch.no_grad()
def _check_head(model: Any, head: Head, device: torch.device) -> None:
    """We compute logits apart from the model, so make sure that we know all it does to them."""
    ids, seen = torch.tensor([_PROBES[0].prompt], device=device), []
    inputs = {"decoder_input_ids": ids} if model.config.is_encoder_decoder else {}
    with model.get_output_embeddings().register_forward_pre_hook(lambda _, args: seen.append(args[0])):
        expected = model(input_ids=ids, **inputs, use_cache=False).logits
    check_range(expected, model, model.dtype)
    raw = head.linear(seen[0])
    ours, theirs = (logits - logits.mean(-1, keepdim=True) for logits in (head.logits(raw), expected.float()))
    if ours.shape != theirs.shape or not agree(ours, theirs, raw.dtype):
        raise UserError(
            f"{type(model).__name__} changes its logits in a way that DICE cannot reproduce, so training "
            "would be wrong. Use another model, or run this one as a frozen agent behind a server."
        )
