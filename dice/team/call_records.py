"""A rollout and its calls as plain data, for the log, for reward functions and for pages."""

import json
from collections.abc import Iterable
from typing import Any

from dice.team.episode import Call, Episode


def rollout_record(episode: Episode) -> dict[str, Any]:
    return {
        "row": dict(episode.row),
        "reward": episode.reward,
        "answer": episode.answer,
        "failure": episode.failure or episode.overflow,
        "metrics": episode.metrics,
        "calls": [{**call_record(call), "reward": call.reward, "credit": call.credit} for call in episode.calls],
    }


def records_for_rewards(calls: Iterable[Call]) -> list[dict[str, Any]]:
    return [{**call_record(call), "id": call.id} for call in calls]


def call_record(call: Call) -> dict[str, Any]:
    """In the form of OpenAI's chat API. A prompt of plain text is one message of the user's, and `is_plain`."""
    request, made = call.request, call.completion
    prompt = request.prompt
    record = {
        "agent": call.agent,
        "messages": [{"role": "user", "content": prompt}] if isinstance(prompt, str) else list(map(dict, prompt)),
        "tools": list(request.offered_tools),
        "reply": _reply_of(call),
        "finish_reason": made.finish_reason,
        "prompt_tokens": made.prompt_tokens,
        "completion_tokens": made.completion_tokens,
    }
    unusual = {
        "is_plain": isinstance(prompt, str),
        "tool_choice": request.must_call and request.tool_choice,
        "choices": list(request.choices or ()),
        "unread_tool_calls": made.unread_calls,
        "chat_template_kwargs": request.sampling.template_keywords,
    }
    schema = {} if request.schema is None else {"schema": request.schema}
    return record | {key: value for key, value in unusual.items() if value} | schema


def _reply_of(call: Call) -> dict[str, Any]:
    thought, said = call.completion.parts
    calls = [
        {
            "type": "function",
            "function": {"name": each.name, "arguments": json.dumps(each.arguments, ensure_ascii=False)},
        }
        for each in call.completion.tool_calls
    ]
    parts = {"tool_calls": calls, "reasoning_content": thought}
    return {"role": "assistant", "content": said, **{key: value for key, value in parts.items() if value}}
