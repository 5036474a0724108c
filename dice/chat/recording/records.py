"""A request and the service's reply, in any of the three formats, as lines of the log."""

import json
from typing import Any, NamedTuple

from dice.chat import messages_api, protocol
from dice.chat.protocol import ChatRequest, validated
from dice.chat.recording import streams
from dice.chat.recording.streams import EventStream, FailedCallError, Fields
from dice.chat.responses_api import ResponsesResponse, ResponseStore, messages_of
from dice.engine.decoding.tool_prompts import as_call
from dice.runs.storage import FORMAT_VERSION

_CHAT, _RESPONSES, _MESSAGES = "chat/completions", "responses", "messages"
_JOINERS = {_CHAT: streams.whole_chat, _RESPONSES: streams.whole_response, _MESSAGES: streams.whole_message}
_ENDINGS = {
    "stop": ("stop", "tool_calls", "eos", "completed", "end_turn", "stop_sequence", "tool_use"),
    "length": ("length", "max_output_tokens", "max_tokens", "model_context_window_exceeded"),
    "content_filter": ("content_filter", "refusal"),
}


class UnfitCallError(Exception):
    """The call went well, but the log has no form for it. The message says why."""


class _Reply(NamedTuple):
    message: Fields  # in the chat format
    ending: str | None  # in the service's own word
    prompt_tokens: int | None
    completion_tokens: int | None


def format_of(path: str) -> str | None:
    """None for a path that no agent could answer. Azure puts a deployment's name before the chat route."""
    path = path.rstrip("/")
    return _CHAT if path.endswith(f"/{_CHAT}") else path if path in _JOINERS else None


def records_of(form: str, asked: bytes, answered: bytes | EventStream, store: ResponseStore) -> list[Fields]:
    """One for each choice. The request is read by the code that reads it in training, so the prompts are equal."""
    try:
        body = _JOINERS[form](answered.events()) if isinstance(answered, EventStream) else json.loads(answered)
        if body.get("error"):
            raise FailedCallError
        if form == _RESPONSES:
            reader = ResponsesResponse(asked, store)
            request, replies = reader.request, [_response_reply(body, reader)]
        elif form == _MESSAGES:
            request, replies = messages_api.MessagesResponse(asked).request, [_message_reply(body)]
        else:
            request = protocol.parse(asked)
            replies = _chat_replies(body)
        return [_record(request, reply) for reply in replies]
    except protocol.ApiError as error:
        if error.code == "previous_response_not_found":
            raise UnfitCallError("It goes on from a response that this recorder has not read.") from None
        raise UnfitCallError(f"A team could not take part in it. ({error})") from None
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
        raise UnfitCallError("Its reply cannot be read.") from None


def _chat_replies(body: Fields) -> list[_Reply]:
    choices, usage = body["choices"], body.get("usage") or {}
    if not choices:
        raise FailedCallError
    written = usage.get("completion_tokens") if len(choices) == 1 else None  # the service gives only their sum
    replies = []
    for choice in choices:
        message, ending = choice["message"], choice.get("finish_reason")
        if ending and message.get("refusal"):
            message, ending = {"content": message["refusal"]}, "refusal"
        thought = message.get("reasoning_content") or message.get("reasoning")
        replies.append(
            _Reply({**message, "reasoning_content": thought}, ending, usage.get("prompt_tokens"), written)
        )
    return replies


def _response_reply(body: Fields, reader: ResponsesResponse) -> _Reply:
    if body.get("status") not in ("completed", "incomplete"):
        raise FailedCallError
    parts = messages_of(reader.remember(body["id"], body["output"]))
    message: Fields = {"tool_calls": [call for part in parts for call in part["tool_calls"]]}
    for name in ("content", "reasoning_content"):
        message[name] = "\n".join(part[name] for part in parts if part.get(name))
    ending, usage = (body.get("incomplete_details") or {}).get("reason") or body["status"], body.get("usage") or {}
    return _Reply(message, ending, usage.get("input_tokens"), usage.get("output_tokens"))


def _message_reply(body: Fields) -> _Reply:
    [message] = validated(messages_api.Message, {"role": "assistant", "content": body["content"]}).as_chat()
    usage = body.get("usage") or {}
    read = usage.get("input_tokens")
    if read is not None:  # here the cached tokens are not among the input tokens
        read += sum(usage.get(f"cache_{kind}_input_tokens") or 0 for kind in ("read", "creation"))
    return _Reply(message, body.get("stop_reason"), read, usage.get("output_tokens"))


def _record(request: ChatRequest, reply: _Reply) -> Fields:
    if reply.ending in (None, "error", "abort"):
        raise FailedCallError
    ending = next((ours for ours, theirs in _ENDINGS.items() if reply.ending in theirs), None)
    if ending is None:
        raise UnfitCallError(f"Its reply ended with {reply.ending!r}, which may not be a whole answer.")
    record = {
        "format_version": FORMAT_VERSION,
        "model": request.model,
        "messages": request.chat,
        "tools": list(request.offered_tools),
        "reply": _assistant_message(reply.message),
        "finish_reason": ending,
        "prompt_tokens": reply.prompt_tokens,
        "completion_tokens": reply.completion_tokens,
    }
    unusual = {
        "tool_choice": None if request.tool_mode in ("auto", "none") else request.tool_mode,
        "schema": request.reply_schema,
        "stop": request.stop or None,
    }
    return record | {key: value for key, value in unusual.items() if value is not None}


def _assistant_message(given: Fields) -> Fields:
    said = {
        "role": "assistant",
        "content": given.get("content") or "",
        "reasoning_content": given["reasoning_content"],
    }
    message = validated(protocol.Message, said)
    parts = {
        "tool_calls": [_tool_call(call) for call in given.get("tool_calls") or ()],
        "reasoning_content": message.reasoning_content,
    }
    return {"role": "assistant", "content": message.content, **{key: part for key, part in parts.items() if part}}


def _tool_call(given: Any) -> Fields:
    if (call := as_call(given)) is None or not call.name:
        raise UnfitCallError("Its reply has a tool call whose arguments are no JSON object.")
    arguments = json.dumps(call.arguments, ensure_ascii=False)
    return {"type": "function", "function": {"name": call.name, "arguments": arguments}}
