"""Holding a reply to a JSON schema, or to a tool call, by masking the tokens that would break it."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from dice.engine.decoding.call_values import referred
from dice.engine.decoding.tool_prompts import whole_schemas
from dice.engine.records import Request
from dice.errors import UserError, first_line, suggest
from dice.extras import require
from dice.thoughts import has_ending, with_think_tags

if TYPE_CHECKING:
    from torch import Tensor

# With free white space, a small model may write line breaks up to its limit. Pydantic writes unions as `oneOf`.
_LAYOUT = {"whitespace_flexible": False, "item_separator": ", ", "key_separator": ": ", "coerce_one_of": True}
_MAX_DEPTH = 400  # llguidance follows references on the stack, and some 2,000 levels of them end the process
_MARK_TOKENS = 16  # enough for the end of a thought, in single bytes


def reply_schema(request: Request) -> dict[str, Any] | None:
    """What the reply must fit: the request's schema, a call of one of its tools, or either. None leaves it free."""
    if request.schema is None and not request.must_call:  # the empty schema asks for any JSON
        return None
    functions = {tool["function"]["name"]: tool["function"] for tool in whole_schemas(request.offered_tools)}
    if not functions:
        return request.schema
    if (name := request.tool_choice) not in ("auto", "required"):
        if name not in functions:
            raise UserError(f"tool_choice names '{name}', which is not among the tools. {suggest(name, functions)}")
        functions = {name: functions[name]}
    with _refusing():
        return _call_or_reply(functions, None if request.must_call else request.schema)


def grammar_text(schema: dict[str, Any]) -> str:
    """The schema with our layout, in the notation in which a server hands it to llguidance."""
    return f"start: %json {json.dumps({'x-guidance': _LAYOUT, **schema})}"


def _call_or_reply(functions: dict[str, Any], reply: dict[str, Any] | None) -> dict[str, Any]:
    forms = []
    for place, (name, function) in enumerate(functions.items()):
        arguments = {"type": "object", "additionalProperties": False, **function["parameters"]}
        parts = {"name": {"const": name}, "arguments": _moved(arguments, f"#/anyOf/{place}/properties/arguments")}
        forms.append({"type": "object", "properties": parts, "required": [*parts], "additionalProperties": False})
    if reply is not None:
        forms.append(_moved(reply, f"#/anyOf/{len(forms)}"))
    return {"anyOf": forms}


@contextmanager
def _refusing() -> Iterator[None]:
    """A schema is one client's input. Whatever it breaks must fail that request, and not the batch."""
    try:
        yield
    except Exception as error:
        cause = str(error).partition("\n")[0][:200]
        raise UserError(f"Replies cannot be held to this JSON schema. Mend or simplify it. ({cause})") from None


def _moved(schema: Any, root: str) -> Any:
    """A schema's references to its own parts, once it stands at `root` within another."""
    if isinstance(schema, list):
        return [_moved(part, root) for part in schema]
    if not isinstance(schema, dict):
        return schema
    moved = {key: _moved(part, root) for key, part in schema.items()}
    is_own = isinstance(reference := schema.get("$ref"), str) and reference.startswith("#")
    return {**moved, "$ref": root + schema["$ref"][1:]} if is_own else moved


def _depth(part: Any, root: Any, known: dict[str, int]) -> int:
    """The levels of a part of a schema, with its references followed. `known` holds those of each reference."""
    if not isinstance(part, dict | list):
        return 0
    depth = 0
    if isinstance(part, dict) and isinstance(reference := part.get("$ref"), str):
        if reference not in known:
            known[reference] = 0  # where it refers to itself
            known[reference] = _depth(referred(reference, root), root, known)
        depth = known[reference]
    for child in part.values() if isinstance(part, dict) else part:
        depth = max(depth, _depth(child, root, known))
    return depth + 1


class Grammars:
    """Compiles schemas for one tokenizer, with llguidance."""

    def __init__(self, tokenizer: Any, vocab_size: int, stop_ids: Sequence[int]):
        self._library, self._tokenizer, self._size = require("llguidance", "json"), tokenizer, vocab_size
        reader = require("llguidance.hf", "json")
        try:
            self._vocabulary = reader.from_tokenizer(tokenizer, max(vocab_size, len(tokenizer)), list(stop_ids))
        except ValueError as error:
            raise UserError(
                f"This model's tokenizer cannot be held to JSON. Ask for JSON in the prompt. ({first_line(error)})"
            ) from None
        self._last: tuple[str, Any] = ("", None)  # the samples of a request come one after another

    def start(self, schema: dict[str, Any], is_thinking: bool) -> "Grammar":
        """`is_thinking` says that the prompt has opened a thought."""
        with _refusing():
            if (text := json.dumps(schema)) != self._last[0]:
                if _depth(schema, schema, {}) > _MAX_DEPTH:
                    raise ValueError(f"with its references, it is more than {_MAX_DEPTH} levels deep")
                kind = self._library.LLMatcher
                matcher = kind(self._vocabulary, kind.grammar_from_json_schema(text, _LAYOUT), log_level=0)
                if matcher.is_error():
                    raise ValueError(matcher.get_error())
                self._last = text, matcher
        return Grammar(self._last[1].deep_copy(), self._size, self._tokenizer if is_thinking else None)


class Grammar:
    """One reply's place in its schema. A thought that the prompt opened is free, and the JSON follows it."""

    def __init__(self, matcher: Any, vocab_size: int, thought_tokenizer: Any = None):
        self._matcher, self._size, self._thought_tokenizer = matcher, vocab_size, thought_tokenizer
        self._thought: list[int] = []

    def allowed(self) -> "Tensor":
        """[vocab] Whether each token may come next."""
        import torch

        if self._thought_tokenizer is not None:
            return torch.ones(self._size, dtype=torch.bool)
        mask = torch.frombuffer(bytearray(self._matcher.compute_logit_bias()), dtype=torch.uint8)
        if self._matcher.is_error():
            raise UserError(
                f"A reply cannot go on under its JSON schema. Simplify it. ({_complaint(self._matcher)})"
            )
        return mask[: self._size] > 0

    def advance(self, token: int) -> None:
        if self._thought_tokenizer is None:
            self._matcher.consume_token(token)
            return
        self._thought.append(token)
        if has_ending(with_think_tags(self._thought_tokenizer.decode(self._thought[-_MARK_TOKENS:]))):
            self._thought_tokenizer = None


def _complaint(matcher: Any) -> str:
    return str(matcher.get_error()).partition("\n")[0][:200]
