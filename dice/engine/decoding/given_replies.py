"""The tokens with which a model would make a given reply. They are what it must learn, to make that reply itself.

Templates differ too much to trust any one way of writing a reply. So each way is read back as sampling reads it,
and the first that gives the same reply is taken.
"""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from dice.engine.decoding.call_values import referred
from dice.engine.decoding.grammar import reply_schema
from dice.engine.decoding.text import Codec, flatten
from dice.engine.decoding.tool_prompts import call_text
from dice.engine.records import Completion, Request, Span, Tokens, ToolCall
from dice.errors import PromptTooLongError, UserError


class Reply(NamedTuple):
    content: str
    calls: tuple[ToolCall, ...] = ()
    thought: str = ""

    @property
    def message(self) -> dict[str, Any]:
        calls = [{"name": call.name, "arguments": call.arguments} for call in self.calls]
        thought = {"reasoning_content": self.thought, "thinking": self.thought} if self.thought else {}
        return {"role": "assistant", "content": self.content, **({"tool_calls": calls} if calls else {}), **thought}


def span_of(codec: Codec, request: Request, reply: Reply) -> Span:
    """Raises `PromptTooLongError` if the two outgrow the context, and `UserError` if no tokens make the reply."""
    prompt = codec.prompt_of(request)
    if request.choices:
        tokens = _pick(codec, request, prompt, reply)
    else:
        ways = (_ended(codec, request, prompt, text) for text in _spellings(codec, request, prompt, reply))
        tokens = next((each for each in ways if _reads_back(codec, request, Span(None, prompt, each), reply)), ())
    if not tokens:
        cause = "fit its schema or its tools" if reply_schema(request) is not None else "survive this tokenizer"
        raise UserError(f"The reply does not {cause}.")
    if codec.room(prompt, len(tokens)) < len(tokens):
        raise PromptTooLongError(
            f"It has {len(prompt) + len(tokens):,} tokens, and the model reads {codec.context:,}."
        )
    return Span(request.adapter, prompt, tokens)


def _pick(codec: Codec, request: Request, prompt: Tokens, reply: Reply) -> Tokens:
    choices = request.choices or ()
    if reply.content not in choices:
        raise UserError("The reply is none of its choices.")
    if codec.opens_thought(prompt):
        thought = tuple(codec.tokenizer.encode(reply.thought, add_special_tokens=False))
        option = codec.encode_options(choices, continues_text=False)[choices.index(reply.content)]
        return thought + codec.thought_ending(prompt, thought) + option
    return codec.encode_choices(request.prompt, choices)[choices.index(reply.content)]


def _spellings(codec: Codec, request: Request, prompt: Tokens, reply: Reply) -> Iterator[str]:
    """The template's own come first."""
    thought = ""
    if codec.opens_thought(prompt):  # the reply has to close it
        thought = reply.thought + codec.tokenizer.decode(list(codec.thought_ending(prompt, ())))
    if (schema := reply_schema(request)) is not None:
        yield from (thought.rstrip() + text for text in _as_json(reply, schema))
        return
    if codec.is_chat(request.prompt):
        assert not isinstance(request.prompt, str)
        tools, keywords = request.offered_tools, request.sampling.template_keywords
        asked, silent = codec.template.render(request.prompt, True, tools, keywords), reply._replace(thought="")
        for said in [reply, silent] if reply.thought else [reply]:
            try:
                whole = codec.template.render([*request.prompt, said.message], False, tools, keywords)
            except UserError:
                continue
            if whole.startswith(asked):
                yield whole[len(asked) :]
        if reply.calls and (written := codec.template.written_calls(reply.calls, tools)):
            yield thought + reply.content + written
    yield thought + "\n".join(filter(None, [reply.content, *map(call_text, reply.calls)]))


def _as_json(reply: Reply, schema: Any) -> Iterator[str]:
    """A grammar allows one call, one layout and one order of keys."""
    try:
        calls = [{"name": call.name, "arguments": call.arguments} for call in reply.calls]
        value = calls[0] if calls else json.loads(reply.content)
    except (ValueError, RecursionError):
        return
    for each in (value, _in_order(value, schema, schema)):
        yield json.dumps(each, ensure_ascii=False)


def _in_order(value: Any, part: Any, root: Any) -> Any:
    """With the keys of each object in the order of its schema."""
    if not isinstance(part, dict) or not isinstance(value, dict | list):
        return value
    if isinstance(part.get("$ref"), str):
        return _in_order(value, referred(part["$ref"], root), root)
    if forms := [*part.get("anyOf", ()), *part.get("oneOf", ())]:
        return _in_order(value, max(forms, key=lambda form: _likeness(value, form, root)), root)
    if isinstance(value, list):
        return [_in_order(item, part.get("items"), root) for item in value]
    listed = part.get("properties", {})
    keys = dict.fromkeys([*(key for key in listed if key in value), *value])
    return {key: _in_order(value[key], listed.get(key), root) for key in keys}


def _likeness(value: Any, form: Any, root: Any) -> int:
    form = referred(form["$ref"], root) if isinstance(form, dict) and "$ref" in form else form
    if not isinstance(form, dict) or isinstance(value, list):
        return int(isinstance(form, dict) and "items" in form)
    parts = ((key, part) for key, part in form.get("properties", {}).items() if key in value)
    return sum(1 + (isinstance(part, dict) and part.get("const", ...) == value[key]) for key, part in parts)


def _ended(codec: Codec, request: Request, prompt: Tokens, text: str) -> Tokens:
    """Up to the token at which sampling stops."""

    def encode(words: str) -> list[int]:
        return list(codec.tokenizer.encode(words, add_special_tokens=False, verbose=False))

    tokens = encode(text)
    if not codec.has_encoder:  # some tokenizers put a space before a text that stands alone
        before = (
            codec.tokenizer.decode(list(prompt[-8:])) if codec.is_chat(request.prompt) else flatten(request.prompt)
        )
        start, joined = encode(before), encode(before + text)
        tokens = joined[len(start) :] if joined[: len(start)] == start else tokens
    end = next((place for place, token in enumerate(tokens) if token in codec.stop_ids), None)
    if end is not None:
        return tuple(tokens[: end + 1])
    turn_ending = encode(codec.template.turn_ending) if codec.is_chat(request.prompt) else []
    return (*tokens, *[token for token in (*turn_ending, *codec.stop_ids) if token in codec.stop_ids][:1])


def _reads_back(codec: Codec, request: Request, span: Span, reply: Reply) -> bool:
    text = codec.decode(span.tokens, (), span.prompt)
    made = codec.with_calls(request, Completion(text, span, (), "stop", len(span.prompt), len(span.tokens)))
    if made.tool_calls != reply.calls:
        return False
    if grammar := codec.grammar(request):
        for token in span.tokens:
            if not grammar.allowed()[token]:
                return False
            grammar.advance(token)
        return True
    said = {_squeezed(made.parts[1]), _squeezed(made.content)}
    # Some formats have no place for words beside a call.
    return _squeezed(reply.content) in said or bool(reply.calls and "" in said)


def _squeezed(text: str) -> str:
    return "".join(text.split())
