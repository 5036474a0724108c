"""What a service attaches to its replies, such as a thought or its signature, and wants to be sent back.

Chats pass through programs and frameworks that keep only OpenAI's fields, so the engine keeps the rest itself.
It knows a reply again by the ids of its calls, or else by the chat that led to it. What it keeps is only in
memory, so after a restart a chat may hold replies that it has nothing for.
"""

import base64
import hashlib
import json
import threading
from collections import OrderedDict
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from dice.engine.decoding.chat import Messages
from dice.engine.decoding.tool_prompts import as_call, with_regular_calls
from dice.engine.records import Completion

_MESSAGE_FIELDS = ("role", "content", "name", "tool_calls", "tool_call_id")
_REPLY_FIELDS = (*_MESSAGE_FIELDS, "refusal", "annotations", "audio", "function_call")
_CALL_FIELDS = ("id", "type", "function", "index")
_MOST_CHARACTERS = 2**27
# Google documents this value for calls that its model did not make.
_NO_SIGNATURE = {"extra_content": {"google": {"thought_signature": "skip_thought_signature_validator"}}}


class Attachments:
    """One service's, so that none reaches another. Those that were used longest ago make room."""

    def __init__(self) -> None:
        self._kept: OrderedDict[str, str] = OrderedDict()
        self._characters, self._lock = 0, threading.Lock()

    def keep(self, chat: Messages, message: Mapping[str, Any], made: Completion, seed: int) -> Completion:
        """Remember the `message` that answered `chat`. Returns `made` with the ids that lead back to it."""
        given = [call for call in message.get("tool_calls") or [] if as_call(call)]
        content = message.get("content")
        attached = {
            "fields": _beyond(message, _REPLY_FIELDS),
            "parts": [part for part in content if part.get("type") != "text"] if isinstance(content, list) else [],
            "calls": given,
        }
        if not any(attached.values()):
            return made
        calls = [{"name": call.name, "arguments": call.arguments} for call in made.tool_calls]
        key = _keys([*chat, {"role": "assistant", "content": made.content, "tool_calls": calls}])[-1]
        # Samples of one prompt often make the same call after different thoughts.
        ids = [_digest(key, seed, place)[:9] for place in range(len(calls))]
        for name in (key, *ids):
            self._put(name, json.dumps(attached | {"ids": ids}))
        named = [replace(call, id=name) for call, name in zip(made.tool_calls, ids, strict=True)]
        return replace(made, tool_calls=tuple(named))

    def restored(self, chat: Messages) -> Messages:
        """The chat in OpenAI's form, with the service's own replies as it gave them."""
        messages = with_regular_calls(chat, as_json=True)
        replies = [(old, key) for old, key in zip(chat, _keys(chat), strict=True) if old["role"] == "assistant"]
        new_ids: dict[str, str] = {}
        for message in messages:
            if message["role"] == "assistant":
                new_ids |= self._restore(message, *replies.pop(0))
            elif message["role"] == "tool":
                message.pop("name", None)  # strict services refuse keys that OpenAI's format lacks
                if message.get("tool_call_id") in new_ids:
                    message["tool_call_id"] = new_ids[message["tool_call_id"]]
        return messages

    def _restore(self, message: dict[str, Any], old: dict[str, Any], key: str) -> dict[str, str]:
        """`message` is the regular form of `old`. Returns the service's ids for its calls, by their numbers."""
        calls = list(zip(message.get("tool_calls", ()), old.get("tool_calls") or (), strict=True))
        for call, written in calls:
            if written.get("extra_content"):  # a chat that was recorded elsewhere brings its own
                call["extra_content"] = written["extra_content"]
        attached = self._find([*(str(written.get("id")) for _, written in calls), key])
        if attached is None:
            return {}
        message |= attached["fields"]
        if attached["parts"]:
            text = [{"type": "text", "text": message["content"]}] if message["content"] else []
            message["content"] = [*attached["parts"], *text]
        own_ids, new_ids = [given.get("id") for given in attached["calls"]], {}
        for place, (call, written) in enumerate(calls):
            if written.get("id") in attached["ids"]:  # a program may have left some calls out
                place = attached["ids"].index(written["id"])
            if place >= len(own_ids):
                continue
            given = attached["calls"][place]
            call |= _beyond(given, _CALL_FIELDS)
            call["function"] |= _beyond(given["function"], ("name", "arguments"))
            if own_ids[place] and own_ids.count(own_ids[place]) == 1:  # a signature may name the id, or lie in it
                new_ids[call["id"]] = own_ids[place]
                call["id"] = own_ids[place]
        return new_ids

    def _put(self, key: str, text: str) -> None:
        with self._lock:
            self._characters += len(text) - len(self._kept.pop(key, ""))
            self._kept[key] = text
            while self._characters > _MOST_CHARACTERS:
                self._characters -= len(self._kept.popitem(last=False)[1])

    def _find(self, keys: list[str]) -> dict[str, Any] | None:
        with self._lock:
            for key in keys:
                if key in self._kept:
                    self._kept.move_to_end(key)
                    return dict(json.loads(self._kept[key]))
        return None


def added_fields(messages: Messages) -> list[str]:
    """The fields of a chat's replies that OpenAI's format lacks."""
    names = [name for m in messages if m["role"] == "assistant" for name in _beyond(m, _MESSAGE_FIELDS)]
    names += [name for m in messages for call in m.get("tool_calls", ()) for name in _beyond(call, _CALL_FIELDS)]
    return list(dict.fromkeys(names))


def without_field(messages: Messages, name: str) -> Messages:
    kept = [_beyond(message, [name]) for message in messages]
    for message in kept:
        if "tool_calls" in message:
            message["tool_calls"] = [_beyond(call, [name]) for call in message["tool_calls"]]
    return kept


def with_blank_thoughts(messages: Messages) -> Messages:
    """For a service that wants a thought with every reply, also with those that it did not write."""
    return [
        m | {"reasoning_content": m.get("reasoning_content") or " "} if m["role"] == "assistant" else m
        for m in messages
    ]


def with_blank_signatures(messages: Messages) -> Messages:
    """Likewise for a signature, which only the first of a reply's calls has."""
    return [
        m | {"tool_calls": [_NO_SIGNATURE | calls[0], *calls[1:]]} if (calls := m.get("tool_calls")) else m
        for m in messages
    ]


def _beyond(fields: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if name not in known and value is not None}


def _keys(chat: Messages) -> list[str]:
    """For each message, a name for the chat up to there. It rests only on what every framework keeps."""
    keys = [""]
    for message in chat:
        calls = [(call.name, call.arguments) for call in map(as_call, message.get("tool_calls") or ()) if call]
        keys.append(_digest(keys[-1], message["role"], message["content"].strip(), calls))
    return keys[1:]


def _digest(*parts: Any) -> str:
    return base64.b32encode(hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).digest()).decode()
