"""Examples to learn from, out of logged rollouts, logged calls and files of chats.

An example is one call with its reply. A record is those that belong together: a rollout's, or a conversation's.
"""

import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pydantic import ValidationError

from dice.chat.protocol import ChatRequest
from dice.data.reading import Rows, provide, read_rows
from dice.data.values import unpacked
from dice.engine.decoding.chat import text_of
from dice.engine.decoding.given_replies import Reply
from dice.engine.decoding.text import flatten
from dice.engine.decoding.tool_prompts import as_call
from dice.engine.records import Prompt, Request, Sampling
from dice.errors import UserError
from dice.runs.folder import RunFolder
from dice.runs.identity import digest
from dice.runs.storage import check_version
from dice.team.matching import agent_for
from dice.team.prompts import with_other_role
from dice.team.settings import Agent, Match

Entry = Mapping[str, Any]

_COLUMNS = ("agent", "prompt", "completion", "messages", "tools")
_MOST_NAMED = 10
_MOST_AGENTS = 64
REASONS = {
    "no_agent": "no agent's",
    "too_long": "too long",
    "low_reward": "below min_reward",
    "failed": "from a rollout that failed",
    "unfinished": "cut short, filtered or empty",
    "shortened": "shortened in the log, which log_rollouts=true avoids",
    "unreadable": "unreadable",
    "frozen": "of an agent that is not trained",
}


@dataclass(frozen=True)
class Example:
    name: str  # its place in the data, for messages
    agent: str
    request: Request
    reply: Reply


@dataclass
class Record:
    key: str  # equal for records of one row or one opening, which must not be both trained on and held out
    examples: list[Example]


@dataclass
class LeftOut:
    """The calls that are not trained on: for each of `REASONS` their `count`, and the `first` few by name."""

    by_reason: dict[str, dict[str, Any]] = field(default_factory=dict)

    def add(self, reason: str, name: str, detail: str = "") -> None:
        own = self.by_reason.setdefault(reason, {"count": 0, "first": []})
        own["count"] += 1
        if len(own["first"]) < _MOST_NAMED:
            own["first"].append(f"{name} ({detail.rstrip('.')})" if detail else name)


def describe_left_out(by_reason: Mapping[str, Any]) -> list[str]:
    """A sentence for each reason."""
    return [
        f"Left out as {REASONS.get(reason, reason)}: {own['count']:,} call{'s' * (own['count'] != 1)}, "
        f"{'such as ' * (own['count'] > 3)}{'; '.join(own['first'][:3])}."
        for reason, own in by_reason.items()
    ]


def read_entries(source: str, encoding: str | None = None, split: str = "train") -> Rows:
    """A run's folder stands for the rollouts that it kept of its teacher, or else for those that it logged."""
    folder = RunFolder(source)
    if not folder.config.is_file():
        entries = read_rows(source, [], encoding, split, _COLUMNS)
        for number, entry in enumerate(entries, 1):  # a table spells its columns freely, and holds chats as text
            for column in _COLUMNS:
                provide(entry, column, (), f"Record {number} of {source}")
            if "messages" in entry:
                entry["messages"] = unpacked(entry["messages"])
        return entries
    if not (logs := [folder.teacher_rollouts] if folder.teacher_rollouts.is_file() else folder.rollout_logs()):
        raise UserError(f"The run {source} logged no rollouts. Train it with log_rollouts=true.")
    return [entry for log in logs for entry in read_rows(str(log))]


def holds_replies(entry: Any) -> bool:
    """Whether it is something to imitate, and not a row of a task."""
    if not isinstance(entry, Mapping):
        return False
    messages = entry.get("messages")
    is_chat = isinstance(messages, list) and any(_role_of(message) == "assistant" for message in messages)
    is_pair = "prompt" in entry and entry.get("completion") is not None
    return is_rollout(entry) or is_chat or is_pair or (isinstance(messages, list) and "reply" in entry)


def is_rollout(entry: Entry) -> bool:
    return isinstance(entry.get("calls"), list) and "row" in entry


def agents_in(entries: Iterable[Entry]) -> list[Agent]:
    """One for each agent that the data names, or else for each model that it names, or else one."""
    calls = [call for entry in entries for call in (entry["calls"] if is_rollout(entry) else [entry])]
    names = dict.fromkeys(str(call["agent"]) for call in calls if isinstance(call, Mapping) and call.get("agent"))
    models = dict.fromkeys(str(call["model"]) for call in calls if isinstance(call, Mapping) and call.get("model"))
    if len(names or models) > _MOST_AGENTS:
        raise UserError(
            f"The data names more than {_MOST_AGENTS} agents or models. List the ones to train as `agents`."
        )
    return [Agent(name) for name in names] or list(map(_agent_for_model, models)) or [Agent("agent_0")]


def _agent_for_model(model: str) -> Agent:
    name = re.sub(r"[^A-Za-z0-9_-]", "-", model)[-58:]
    name = name if name[0].isalpha() else f"agent_{name}"
    return Agent(name, match=None if name == model else Match(model=model))


def records_of(
    entries: Iterable[Entry], agents: Sequence[Agent], min_reward: float | None, left_out: LeftOut
) -> list[Record]:
    records: list[Record] = []
    unfinished: dict[str, Record] = {}  # logged conversations, by the messages of their latest call
    for number, entry in enumerate(entries, 1):
        name = f"record {number}"
        if not holds_replies(entry):
            raise UserError(
                f"Record {number} has no reply to learn from. Give logged calls or rollouts, `messages` with the "
                "assistant's replies, or a `prompt` and a `completion`. Rows with no replies need a `teacher`."
            )
        if "format_version" in entry:
            check_version(entry["format_version"], f"Record {number}")
        examples = list(_examples(entry, name, agents, min_reward, left_out))
        if not examples:
            continue
        prompt = examples[0].request.prompt
        record = Record(digest(repr(entry["row"]) if is_rollout(entry) and entry["row"] else _opening(prompt)), [])
        if "reply" in entry and not isinstance(prompt, str):  # a conversation's calls share their tokens
            replies = [place for place, message in enumerate(prompt) if message["role"] == "assistant"]
            record = unfinished.pop(digest(repr(prompt[: replies[-1]])), record) if replies else record
            unfinished[digest(repr(prompt))] = record
        records += [] if record.examples else [record]
        record.examples += examples
    return records


def _opening(prompt: Prompt) -> str:
    if isinstance(prompt, str):
        return prompt
    asked = [place for place, message in enumerate(prompt) if message["role"] == "user"]
    return flatten(prompt[: asked[-1] + 1] if asked else prompt)


def _examples(
    entry: Entry, name: str, agents: Sequence[Agent], min_reward: float | None, left_out: LeftOut
) -> Iterator[Example]:
    try:
        calls = (
            entry["calls"] if is_rollout(entry) else [entry] if "reply" in entry else list(_calls_in_chat(entry))
        )
    except UserError as error:
        left_out.add("unreadable", name, str(error))
        return
    for number, call in enumerate(calls, 1):
        place = f"{name}, call {number}" if len(calls) > 1 else name
        if reason := _flaw(entry, call, place, min_reward):
            left_out.add(reason, place)
            continue
        try:
            prompt, reply = _prompt_of(call), _reply_of(call["reply"])
            agent = _agent_of(call, prompt, agents)
        except UserError as error:
            left_out.add("unreadable", place, str(error))
            continue
        if agent is None:
            left_out.add("no_agent", place, _asker(call))
        elif not (reply.content.strip() or reply.calls):
            left_out.add("unfinished", place)
        else:  # a team's log has the prompts as the model got them. Any other still lacks the agent's role
            prompt = prompt if is_rollout(entry) else with_other_role(prompt, None, agent.role)
            yield Example(place, agent.name, _request(call, prompt), reply)


def _flaw(entry: Entry, call: Any, place: str, min_reward: float | None) -> str | None:
    if not (isinstance(call, Mapping) and isinstance(call.get("reply"), Mapping)):
        return "unreadable"
    if entry.get("is_shortened") or entry.get("failure"):
        return "failed" if entry.get("failure") else "shortened"
    if min_reward is not None:
        rewards = [each for each in (call.get("reward"), entry.get("reward")) if isinstance(each, int | float)]
        if "reward" not in entry:
            raise UserError(f"min_reward is set, but {place} has no `reward`. Remove the setting.")
        if not next((each for each in rewards if not math.isnan(each)), -math.inf) >= min_reward:
            return "low_reward"
    is_whole = call.get("finish_reason") not in ("length", "content_filter") and not call.get("unread_tool_calls")
    return None if is_whole else "unfinished"


def _calls_in_chat(entry: Entry) -> Iterator[Entry]:
    """One for each message of the assistant's, unless its `weight` is 0 as in OpenAI's files."""
    shared = {key: entry.get(key) for key in ("agent", "model", "chat_template_kwargs")}
    if isinstance(entry.get("prompt"), str) and isinstance(entry.get("completion"), str):
        asked = [{"role": "user", "content": entry["prompt"]}]
        yield {**shared, "messages": asked, "is_plain": True, "reply": {"content": entry["completion"]}}
        return
    before = [] if entry.get("messages") else _messages(entry["prompt"], "user")
    given = before + _messages(entry.get("messages") or entry["completion"], "assistant")
    tools = _unpacked(entry.get("tools")) or [
        {"type": "function", "function": f} for f in entry.get("functions") or ()
    ]
    try:  # as the endpoint reads a program's request, so that the model gets the same prompt from both
        formats = {"tools": tools or None, "response_format": entry.get("response_format")}
        chat = ChatRequest.model_validate({"model": "", "messages": list(map(_current, given)), **formats})
    except ValidationError as error:
        problem = error.errors()[0]
        raise UserError(f"{'.'.join(map(str, problem['loc'][:3]))}: {problem['msg']}") from None
    messages = chat.chat
    for place in range(max(len(before), 1), len(messages)):
        if messages[place]["role"] == "assistant" and given[place].get("weight") != 0:
            asked_for = {"messages": messages[:place], "tools": chat.offered_tools, "schema": chat.reply_schema}
            yield {**shared, **asked_for, "reply": messages[place]}


def _messages(value: Any, role: str) -> list[Entry]:
    messages = [{"role": role, "content": value}] if isinstance(value, str) else value
    if not (isinstance(messages, list) and all(isinstance(message, Mapping) for message in messages)):
        raise UserError("its messages are not a list of objects")
    return messages


def _current(message: Entry) -> Entry:
    """OpenAI's older files call tools functions."""
    if call := message.get("function_call"):
        return {**message, "tool_calls": [{"function": call}]}
    return {**message, "role": "tool"} if message.get("role") == "function" else message


def _unpacked(tools: Any) -> Any:
    """Data sets often hold tools as JSON text, since their schemas differ from row to row."""
    try:
        return json.loads(tools) if isinstance(tools, str) and tools else tools
    except (ValueError, RecursionError):
        raise UserError("its tools are not JSON") from None


def _role_of(message: Any) -> Any:
    return message.get("role") if isinstance(message, Mapping) else None


def _prompt_of(call: Entry) -> Prompt:
    messages = _messages(call.get("messages"), "user")
    if not messages or not all(map(_role_of, messages)):
        raise UserError("it needs messages, each with a role")
    chat = [{**message, "content": text_of(message)} for message in messages]
    return chat[0]["content"] if call.get("is_plain") else chat


def _reply_of(message: Entry) -> Reply:
    calls = list(map(as_call, message.get("tool_calls") or ()))
    if not all(calls):
        raise UserError("a tool call needs a name, and a JSON object as its arguments")
    content = text_of({**message, "role": "assistant"})
    return Reply(content, tuple(filter(None, calls)), str(message.get("reasoning_content") or ""))


def _agent_of(call: Entry, prompt: Prompt, agents: Sequence[Agent]) -> Agent | None:
    if name := call.get("agent"):
        return next((agent for agent in agents if agent.name == name), None)
    instructions = [] if isinstance(prompt, str) else [m["content"] for m in prompt if m["role"] == "system"]
    if found := agent_for(agents, str(call.get("model") or ""), "\n".join(instructions)):
        return found
    return agents[0] if len(agents) == 1 and not (agents[0].match and call.get("model")) else None


def _asker(call: Entry) -> str:
    key = next((key for key in ("agent", "model") if call.get(key)), None)
    return f"{key} {str(call[key])[:80]!r}" if key else "it names no agent and no model"


def _request(call: Entry, prompt: Prompt) -> Request:
    return Request(
        prompt,
        sampling=Sampling(template_keywords=call.get("chat_template_kwargs") or {}),
        choices=tuple(call.get("choices") or ()) or None,
        schema=call.get("schema"),
        tools=tuple(call.get("tools") or ()),
        tool_choice=call.get("tool_choice") or "auto",
    )
