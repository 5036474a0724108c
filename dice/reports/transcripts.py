"""A stored episode, or a logged rollout, as pairs of who spoke and what was said."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from dice.reports.page import number
from dice.terminal import counted

Record = Mapping[str, Any]
Lines = Iterator[tuple[str, str]]

_STEPS_SHOWN = 12
_DRAFTS_SHOWN = 12
_CALLS_SHOWN = 24


def opening(episode: Record) -> Lines:
    prompt = episode.get("prompt", "")
    yield "prompt", _chat(prompt) if isinstance(prompt, list) else str(prompt)
    if expected := episode.get("expected"):
        yield "expected answer", "\nor: ".join(expected)


def play(episode: Record) -> Lines:
    """Of a turn's chat, only the messages that its agent has not seen or written before."""
    steps = episode.get("steps") or []
    seen: dict[str, list[str]] = {}
    for index, step in enumerate(steps[:_STEPS_SHOWN], 1):
        when, turns = f"{index}. " * (len(steps) > 1), step.get("turns") or []
        if step.get("message"):
            yield f"{when}coordinator", step["message"]
        for turn in turns:
            agent, text = turn.get("agent"), turn.get("text", "")
            if isinstance(turn.get("prompt"), list):
                chat = [_chat([message]) for message in turn["prompt"]]
                if news := _after(chat, seen.get(agent, [])):
                    yield f"{when}to {agent}", "\n".join(news)
                seen[agent] = [*chat, _chat([{"role": "assistant", "content": text}])]
            yield from ((f"{when}{agent}, earlier", draft) for draft in turn.get("earlier", [])[:_DRAFTS_SHOWN])
            yield f"{when}{agent}" + f" ({number(turn.get('reward'))})" * (turn.get("reward") is not None), text
        if (outcome := step.get("outcome")) and [outcome] != [turn.get("text") for turn in turns]:
            yield f"{when}team", outcome
        if step.get("public"):
            yield f"{when}environment", step["public"]
    if len(steps) > _STEPS_SHOWN:
        yield "…", f"{len(steps) - _STEPS_SHOWN:,} more steps"
    if episode.get("failure"):
        yield "failure", episode["failure"]


def row_of(rollout: Record) -> Lines:
    for column, value in rollout["row"].items():
        is_chat = isinstance(value, list) and all(isinstance(each, dict) and "role" in each for each in value)
        yield (
            column,
            _chat(value) if is_chat else value if isinstance(value, str) else json.dumps(value, ensure_ascii=False),
        )


def timeline(rollout: Record) -> Iterator[tuple[str, str | None]]:
    """Its calls in the order of their replies, each with the messages that its agent has not seen before."""
    seen: dict[str, list[str]] = {}
    for index, call in enumerate(rollout["calls"][:_CALLS_SHOWN], 1):
        chat = [_chat([message]) for message in call["messages"]]
        known = len(chat) - len(_after(chat, seen.get(call["agent"], [])))
        yield f"{index}. {call['agent']}: {_facts(call, rollout['reward'])}", None
        yield from sent(call, known)
        yield from replied(call["reply"])
        seen[call["agent"]] = [*chat, _chat([call["reply"]])]
    if len(rollout["calls"]) > _CALLS_SHOWN:
        yield f"{counted(len(rollout['calls']) - _CALLS_SHOWN, 'more call')} …", None
    yield "The end" + " (the log holds only a part of this long rollout)" * ("is_shortened" in rollout), None
    # A row's own `answer` is the expected one, and stands on the same page.
    endings = {"outcome": rollout.get("answer"), "failure": rollout.get("failure")}
    yield from ((name, text) for name, text in endings.items() if text)
    yield "reward", number(rollout["reward"])


def sent(call: Record, known: int = 0) -> Lines:
    """What an agent was sent, after the first `known` messages."""
    if known:
        yield "as before", counted(known, "message")
    elif call["tools"]:
        yield "tools", ", ".join(tool.get("function", tool)["name"] for tool in call["tools"])
    yield from ((message["role"], _content(message)) for message in call["messages"][known:])


def replied(reply: Record) -> Lines:
    if reply.get("reasoning_content"):
        yield "thought", reply["reasoning_content"]
    yield "reply", _content(reply)


def _facts(call: Record, reward: float | None) -> str:
    """Its credit is news only where that is not the rollout's `reward`."""
    facts = [f"{counted(call['prompt_tokens'], 'token')} in, {call['completion_tokens']:,} out"]
    facts += ["cut short"] * (call["finish_reason"] == "length")
    facts += ["unreadable tool call"] * bool(call.get("unread_tool_calls"))
    facts += [f"credit {number(call['credit'])}"] if call.get("credit") not in (None, reward) else []
    return ", ".join(facts)


def _after(chat: list[str], known: list[str]) -> list[str]:
    same = next((i for i, pair in enumerate(zip(chat, known, strict=False)) if pair[0] != pair[1]), len(known))
    return chat[same:]


def _chat(messages: list[Record]) -> str:
    return "\n".join(f"{message.get('role')}: {_content(message)}" for message in messages)


def _content(message: Record) -> str:
    content = message.get("content") or ""
    parts = [part.get("text", "") for part in content] if isinstance(content, list) else [str(content)]
    for call in (each.get("function", each) for each in message.get("tool_calls") or []):
        arguments = call.get("arguments", "")
        shown = arguments if isinstance(arguments, str) else json.dumps(arguments, ensure_ascii=False)
        parts.append(f"{call.get('name')}({shown})")
    return "\n".join(filter(None, parts))
