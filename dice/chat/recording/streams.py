"""A streamed response, put together into the body that the service would have sent whole."""

import json
from collections import defaultdict
from typing import Any

Fields = dict[str, Any]

_DONE = b"[DONE]"
_RESPONSE_ENDS = ("response.completed", "response.incomplete", "response.failed")
_LAST_EVENTS = (*_RESPONSE_ENDS, "message_stop")


class FailedCallError(Exception):
    """The service gave an error, or its reply broke off."""


class EventStream:
    """Server-sent events, from chunks that may end anywhere."""

    def __init__(self) -> None:
        self.is_over = False  # its last event has come, after which a client may hang up
        self._events: list[Fields] = []
        self._is_damaged = False
        self._rest, self._data = b"", list[bytes]()

    def feed(self, chunk: bytes) -> None:
        *lines, self._rest = (self._rest + chunk).split(b"\n")
        for line in lines:
            if line.startswith(b"data:"):
                self._data.append(line.removeprefix(b"data:").strip())
            elif not line.strip():
                self._end_event()

    def events(self) -> list[Fields]:
        self.feed(b"\n\n")
        if self._is_damaged or any(event.get("error") or event.get("type") == "error" for event in self._events):
            raise FailedCallError
        return self._events

    def _end_event(self) -> None:
        data, self._data = b"\n".join(self._data), []
        if data == _DONE:
            self.is_over = True
        elif data:
            try:
                self._events.append(event := dict(json.loads(data)))
            except (ValueError, TypeError, RecursionError):
                self._is_damaged = True
            else:
                self.is_over |= event.get("type") in _LAST_EVENTS


def whole_chat(events: list[Fields]) -> Fields:
    choices = defaultdict[int, Fields](lambda: {"message": {"tool_calls": []}, "finish_reason": None})
    calls: dict[tuple[int, Any], Fields] = {}  # the latest call at each place of each choice
    for part in (part for event in events for part in event.get("choices") or ()):
        number, delta = part.get("index") or 0, part.get("delta") or {}
        choice = choices[number]
        choice["finish_reason"] = part.get("finish_reason") or choice["finish_reason"]
        _extend(choice["message"], delta, ("content", "refusal", "reasoning_content", "reasoning"))
        for piece in delta.get("tool_calls") or ():
            place, function = (number, piece.get("index")), piece.get("function") or {}
            # Some services give every call the same index, or none.
            if place not in calls or (
                function.get("name") and piece.get("id") not in (None, "", calls[place]["id"])
            ):
                calls[place] = {"id": piece.get("id"), "function": {"name": "", "arguments": ""}}
                choice["message"]["tool_calls"].append(calls[place])
            made = calls[place]["function"]
            _extend(
                made, function, ("arguments",) if function.get("name") == made["name"] else ("name", "arguments")
            )
    usage = next((event["usage"] for event in reversed(events) if event.get("usage")), None)
    return {"choices": [choices[number] for number in sorted(choices)], "usage": usage}


def whole_response(events: list[Fields]) -> Fields:
    response = next((event["response"] for event in events if event.get("type") in _RESPONSE_ENDS), None)
    if response is None:
        raise FailedCallError
    items = [event["item"] for event in events if event.get("type") == "response.output_item.done"]
    return {**response, "output": response.get("output") or items}  # some services do not repeat them


def whole_message(events: list[Fields]) -> Fields:
    if not any(event.get("type") == "message_stop" for event in events):
        raise FailedCallError
    message: Fields = {}
    blocks: dict[int, Fields] = {}
    for event in events:
        match event.get("type"):
            case "message_start":
                message = dict(event["message"])
            case "content_block_start":
                blocks[event["index"]] = dict(event["content_block"])
            case "content_block_delta":
                _extend(blocks[event["index"]], event["delta"], ("text", "thinking", "partial_json"))
            case "message_delta":
                counts = {name: count for name, count in (event.get("usage") or {}).items() if count is not None}
                message |= {**event["delta"], "usage": (message.get("usage") or {}) | counts}
    for block in blocks.values():
        if arguments := block.pop("partial_json", ""):
            block["input"] = json.loads(arguments)
    return {**message, "content": list(blocks.values())}


def _extend(whole: Fields, delta: Fields, names: tuple[str, ...]) -> None:
    for name in names:
        if delta.get(name):
            whole[name] = (whole.get(name) or "") + delta[name]
