"""The Responses API and the Messages API, held to the types of OpenAI's and Anthropic's own libraries."""

import json

import anthropic
import openai
import pytest
from anthropic.types import Message, RawMessageStreamEvent
from openai.types.responses import Response, ResponseStreamEvent
from pydantic import BaseModel, TypeAdapter

from dice import Team
from dice.chat import responses_api
from tests import scripted
from tests.programs import user
from tests.servers import serving

# It shows all that a request holds. The last message says how the reply begins.
TEMPLATE = (
    "{{ tools | tojson }}{% for m in messages %}[{{ m.role }}|{{ m.reasoning_content }}|{{ m.content }}|"
    "{% for call in m.tool_calls or [] %}<tool_call>{{ call.function | tojson }}</tool_call>{% endfor %}]"
    "{% endfor %}{% set asked = messages[-1].content %}{% if enable_thinking is false or 'plain' in asked %}"
    "<|plain|>{% elif 'call' in asked %}<|again|>{% else %}<|assistant|>{% endif %}"
)
CALLS = [f'<tool_call>{{"name": "add", "arguments": {{"a": "{a}"}}}}</tool_call>' for a in ("é", "2")]
SCHEMA = {"type": "object", "properties": {"a": {"type": "string"}}}
ADD = {"name": "add", "description": "Adds."}
TOOLS = {
    "chat": [{"type": "function", "function": {**ADD, "parameters": SCHEMA}}],
    "responses": [{"type": "function", **ADD, "parameters": SCHEMA}],
    "messages": [{**ADD, "input_schema": SCHEMA}],
}
THINKING = {"type": "enabled", "budget_tokens": 1024}
RESPONSE_EVENT, MESSAGE_EVENT = TypeAdapter(ResponseStreamEvent), TypeAdapter(RawMessageStreamEvent)


def make_team(max_completion_length=20):
    pieces = ["<think>", "Hmm", " so.", "</think>", "It is", " three.", "Adding.", *CALLS]
    text = scripted.tokenizer(TEMPLATE, pieces, ["<|plain|>"])
    scripts = [["<|assistant|>", *pieces[:6]], ["<|plain|>", "It is"], ["<|again|>", *pieces[6:]]]
    settings = {"agents": [{"name": "solver"}], "for_program": True, "chat": True}
    model = scripted.model(text, *scripts)
    return Team(model, processing_class=text, max_completion_length=max_completion_length, **settings)


def claude_for(client):
    return anthropic.Anthropic(base_url=str(client.base_url), api_key=client.api_key, max_retries=0, timeout=120)


@pytest.fixture(scope="module")
def client():
    with serving(make_team(), api_key="secret", max_context=1000) as made:
        yield made


@pytest.fixture(scope="module")
def claude(client):
    with claude_for(client) as made:
        yield made


def events_of(raw, kind):
    """Each event, checked strictly against the library's type and against the name that it is sent under."""
    events = []
    for chunk in raw.http_response.read().decode().strip().split("\n\n"):
        name, data = chunk.split("\n")
        events.append(kind.validate_json(data.removeprefix("data: "), strict=True))
        assert name == f"event: {events[-1].type}"
    return events


def respond(client, stream, **fields):
    fields = {"model": "solver", **fields}
    raw = client.responses.with_raw_response.create(stream=stream, **fields)
    if not stream:
        return Response.model_validate_json(raw.http_response.read(), strict=True)
    events = events_of(raw, RESPONSE_EVENT)
    final = events[-1].response
    assert [event.sequence_number for event in events] == list(range(len(events)))
    assert [event.item.id for event in events if event.type.endswith("item.done")] == [i.id for i in final.output]
    assert "".join(event.delta for event in events if event.type.endswith("output_text.delta")) == final.output_text
    with client.responses.stream(**fields) as read:  # the library refuses events that are out of order
        assert sum(1 for _ in read) == len(events)
    return final


def message(claude, stream, text, **fields):
    fields = {"model": "solver", "max_tokens": 20, "messages": [user(text)], **fields}
    raw = claude.messages.with_raw_response.create(stream=stream, **fields)
    if not stream:
        return Message.model_validate_json(raw.http_response.read(), strict=True)
    assert events_of(raw, MESSAGE_EVENT)[-1].type == "message_stop"
    with claude.messages.stream(**fields) as read:
        return read.get_final_message()


both = pytest.mark.parametrize("stream", [False, True])


@both
def test_a_response_has_its_thought_its_text_and_its_ending(client, stream):
    made = respond(client, stream, input="why", reasoning={"summary": "auto"})
    thought, _ = made.output
    assert (thought.content[0].text, thought.summary[0].text) == ("Hmm so.", "Hmm so.")
    assert (made.output_text, made.status, made.usage.output_tokens) == ("It is three.", "completed", 7)

    quiet = respond(client, stream, input="why", reasoning={"effort": "none"})
    assert [item.type for item in quiet.output] == ["message"] and quiet.output_text == "It is three."

    cut = respond(client, stream, input="why", max_output_tokens=2)
    assert (cut.status, cut.incomplete_details.reason, cut.output_text) == ("incomplete", "max_output_tokens", "")

    [said] = respond(client, stream, input="plain", include=["message.output_text.logprobs"], top_logprobs=2).output
    assert [(each.token, len(each.top_logprobs)) for each in said.content[0].logprobs] == [
        ("It is", 2),
        (" three.", 2),
    ]


@both
def test_a_message_has_its_thought_only_if_it_is_asked_for(claude, stream):
    made = message(claude, stream, "why", thinking=THINKING)
    thought, said = made.content
    assert (thought.thinking, said.text, made.stop_reason) == ("Hmm so.", "It is three.", "end_turn")
    assert thought.signature and made.usage.output_tokens == 7
    for fields, tokens in (({}, 7), ({"thinking": {"type": "disabled"}}, 3)):
        made = message(claude, stream, "why", **fields)
        assert ([block.text for block in made.content], made.usage.output_tokens) == (["It is three."], tokens)

    assert message(claude, stream, "why", max_tokens=2).stop_reason == "max_tokens"
    stopped = message(claude, stream, "plain", stop_sequences=["never", " thr"])
    assert (stopped.content[0].text, stopped.stop_reason, stopped.stop_sequence) == (
        "It is",
        "stop_sequence",
        " thr",
    )


@both
def test_tool_calls(client, claude, stream):
    expected = [("add", {"a": "é"}), ("add", {"a": "2"})]
    made = respond(client, stream, input="call", tools=TOOLS["responses"])
    assert [(call.name, json.loads(call.arguments)) for call in made.output[1:]] == expected
    assert made.output_text == "Adding." and made.output[1].call_id != made.output[2].call_id
    assert (
        len(respond(client, stream, input="call", tools=TOOLS["responses"], parallel_tool_calls=False).output) == 2
    )

    made = message(claude, stream, "call", tools=TOOLS["messages"])
    assert [(call.name, call.input) for call in made.content[1:]] == expected
    assert (made.content[0].text, made.stop_reason) == ("Adding.", "tool_use")
    unused = message(claude, stream, "call", tools=TOOLS["messages"], tool_choice={"type": "none"})
    assert [block.type for block in unused.content] == ["text"]


def test_a_reply_that_the_teams_own_limit_cuts_says_so_but_is_completed():
    with serving(make_team(max_completion_length=1)) as client:
        made = respond(client, True, input="plain")
    assert (made.output_text, made.status, made.output[0].status) == ("It is", "completed", "incomplete")
    assert made.incomplete_details.reason == "max_output_tokens"


def test_a_stream_that_fails_midway_ends_with_an_error(client, claude, monkeypatch):
    monkeypatch.setattr("dice.team.calls.choice_of", lambda *_: 1 / 0)
    raw = client.responses.with_raw_response.create(model="solver", input="plain", stream=True)
    *_, before, last = events_of(raw, RESPONSE_EVENT)
    assert (before.delta, last.type, last.response.error.code) == (" three.", "response.failed", "server_error")
    with pytest.raises(anthropic.APIStatusError, match="failed to answer"):
        list(claude.messages.create(model="solver", messages=[user("plain")], max_tokens=9, stream=True))


def test_a_random_model_keeps_to_a_schema_and_to_a_forced_tool():
    class Verdict(BaseModel):
        is_right: bool

    text, schema = scripted.tokenizer(), Verdict.model_json_schema() | {"additionalProperties": False}
    team = Team(scripted.random_model(text), processing_class=text, chat=True, max_completion_length=200)
    asked = {"model": "agent_0", "input": "a"}
    sent = {"model": "agent_0", "messages": [user("a")], "max_tokens": 200}
    with serving(team) as client, claude_for(client) as claude:
        made = [client.responses.parse(**asked, text_format=Verdict).output_parsed]
        made += [claude.messages.parse(**sent, output_format=Verdict).parsed_output]
        with client.responses.stream(**asked, text_format=Verdict) as read:
            made += [read.get_final_response().output_parsed]
        with claude.messages.stream(**sent, output_format=Verdict) as read:
            made += [read.get_final_message().parsed_output]
        named = {"type": "function", "name": "judge"}
        [call] = respond(client, False, **asked, tools=[{**named, "parameters": schema}], tool_choice=named).output
        tools = [{"name": "judge", "input_schema": schema}]
        [use] = claude.messages.create(**sent, tools=tools, tool_choice={"type": "any"}).content
    assert [type(each) for each in made] == [Verdict] * 4
    assert Verdict.model_validate_json(call.arguments) == Verdict(**use.input)


def in_chat(row, client):
    history = [{"role": "system", "content": "Be brief."}]
    for question in ("why", "call", None):
        history += [user(question)] if question else []
        reply = client.chat.completions.create(model="solver", messages=history, tools=TOOLS["chat"])
        history.append(said := reply.choices[0].message)
        history += [{"role": "tool", "tool_call_id": call.id, "content": "3"} for call in said.tool_calls or ()]
    return said.content


def in_responses(row, client):
    history, fields = [], {"model": "solver", "instructions": "Be brief.", "tools": TOOLS["responses"]}
    for question in ("why", "call", None):
        history += [user(question)] if question else []
        reply = client.responses.create(input=history, **fields)
        if row["history"] == "sent":
            history += reply.output
        elif row["history"] == "references":
            history += [{"type": "item_reference", "id": item.id} for item in reply.output]
        else:
            history, fields["previous_response_id"] = [], reply.id
        calls = [item.call_id for item in reply.output if item.type == "function_call"]
        history += [{"type": "function_call_output", "call_id": call, "output": "3"} for call in calls]
    return reply.output_text


def in_messages(row, client):
    history, fields = [], {"system": [{"type": "text", "text": "Be brief."}], "tools": TOOLS["messages"]}
    with claude_for(client) as claude:
        for question in ("why", "call", None):
            history += [user(question)] if question else []
            reply = claude.messages.create(
                model="solver", messages=history, max_tokens=20, thinking=THINKING, **fields
            )
            history.append({"role": "assistant", "content": reply.content})
            if calls := [block.id for block in reply.content if block.type == "tool_use"]:
                history.append(user([{"type": "tool_result", "tool_use_id": id, "content": "3"} for id in calls]))
    return reply.content[-1].text


def test_a_conversation_has_the_same_tokens_in_all_three_formats():
    team = make_team()

    def tokens(program, history="sent"):
        [episode] = team.run(program, [{"history": history}], seed=0)
        assert episode.answer == "It is three."
        return [(call.completion.span.prompt, call.completion.span.tokens) for call in episode.calls]

    expected = tokens(in_chat)
    last = team.engine.codec.tokenizer.decode(expected[-1][0])
    for part in ("Adds.", "Be brief.", "[assistant|Hmm so.|It is three.", "é", "[tool||3|"):
        assert part in last
    assert tokens(in_messages) == expected
    assert [tokens(in_responses, history) for history in ("sent", "references", "stored")] == [expected] * 3


def test_the_formats_count_the_same_tokens(client, claude):
    chat = client.chat.completions.create(model="solver", messages=[user("plain " * 30)]).usage
    response, sent = respond(client, False, input="plain " * 30).usage, message(claude, True, "plain " * 30).usage
    assert chat.prompt_tokens == response.input_tokens == sent.input_tokens + sent.cache_read_input_tokens


def test_a_limit_far_beyond_the_context_is_no_error_but_a_long_prompt_is(claude):
    assert message(claude, False, "plain", max_tokens=64_000).content[0].text == "It is three."
    with pytest.raises(anthropic.BadRequestError, match="prompt is too long"):
        message(claude, True, "x" * 1000)


def test_the_store_forgets_the_oldest_and_keeps_nothing_that_it_is_told_not_to(client, monkeypatch):
    monkeypatch.setattr(responses_api, "_STORED_CHARACTERS", 5000)
    oldest, _, _, newest = (respond(client, False, input="plain").id for _ in range(4))
    unstored = respond(client, False, input="plain", store=False).id
    assert respond(client, False, input="plain", previous_response_id=newest).previous_response_id == newest
    for gone in (oldest, unstored):
        with pytest.raises(openai.BadRequestError, match="Send the whole conversation"):
            respond(client, False, input="plain", previous_response_id=gone)


def test_anthropics_client_takes_either_address_and_needs_the_key(client, claude):
    bare = claude.with_options(base_url=str(client.base_url).removesuffix("/v1/"))
    assert message(bare, False, "plain").content[0].text == "It is three."
    with pytest.raises(anthropic.AuthenticationError) as wrong:
        message(bare.with_options(api_key="wrong"), False, "plain")
    with pytest.raises(anthropic.NotFoundError, match="count_tokens is not served") as absent:
        claude.messages.count_tokens(model="solver", messages=[user("a")])
    kinds = [anthropic.types.ErrorResponse(**each.value.body).error.type for each in (wrong, absent)]
    assert kinds == ["authentication_error", "not_found_error"]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"input": []}, "input: give a text"),
        ({"input": 3}, "input: "),
        ({"input": [user([{"type": "input_image", "image_url": "x"}])]}, "reads only text"),
        ({"input": [{"type": "web_search_call"}]}, "web_search_call"),
        ({"tools": [{"type": "web_search"}]}, "tools.0.type: .*'function'"),
        ({"tool_choice": "required"}, "a tool that `tools` lacks"),
        ({"text": {"format": {"type": "json_schema", "name": "x"}}}, "text.format: .*schema"),
        ({"max_output_tokens": 0}, "max_output_tokens: "),
        ({"temperature": "hot"}, "temperature: "),
        ({"conversation": "conv_1"}, "cannot honour 'conversation'"),
        ({"background": True}, "cannot honour 'background'"),
    ],
)
def test_a_bad_request_for_a_response_names_its_fault(client, fields, cause):
    with pytest.raises(openai.BadRequestError, match=cause):
        client.post("/responses", body={"model": "solver", "input": "a", **fields}, cast_to=object)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"messages": []}, "messages: "),
        ({"messages": [user([{"type": "image", "source": {}}])]}, "reads only text"),
        ({"messages": [user([{"type": "tool_result"}])]}, "tool_use_id"),
        ({"messages": [user([{"type": "tool_use", "id": "1", "name": "a", "input": {}}])]}, "only the assistant"),
        ({"tools": [{"type": "web_search_20250305", "name": "web_search"}]}, "tools.0.type"),
        ({"tool_choice": {"type": "tool", "name": "absent"}}, "a tool that `tools` lacks"),
        ({"mcp_servers": [{"type": "url", "name": "x"}]}, "cannot honour 'mcp_servers'"),
        ({"max_tokens": 0}, "max_tokens: "),
        ({"stop_sequences": [""]}, "stop_sequences.0"),
    ],
)
def test_a_bad_request_for_a_message_names_its_fault(claude, fields, cause):
    with pytest.raises(anthropic.BadRequestError, match=cause) as raised:
        claude.post("/v1/messages", body={"model": "solver", "messages": [user("a")], **fields}, cast_to=object)
    assert anthropic.types.ErrorResponse(**raised.value.body).error.type == "invalid_request_error"
