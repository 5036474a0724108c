"""Replies that are held to a schema, on a random model that would otherwise write noise."""

import json
import sys
from dataclasses import replace
from functools import reduce
from typing import Literal

import pytest
from pydantic import BaseModel, ConfigDict, Field

from dice import UserError
from dice.engine.local import LocalEngine
from dice.engine.records import Request, Sampling
from tests import scripted


class Place(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)
    town: Literal["Leeds", "Köln"]


class Trip(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)
    to: Place
    days: int = Field(ge=1, le=30)


ASK = Request([{"role": "user", "content": "?"}], sampling=Sampling(100), n=6)
TOOLS = tuple(
    {"type": "function", "function": {"name": name, "parameters": kind.model_json_schema()}}
    for name, kind in (("book", Trip), ("look", Place))
)


def engine(template=scripted.PLAIN):
    tokenizer = scripted.tokenizer(template)
    return LocalEngine(scripted.random_model(tokenizer), tokenizer, device="cpu")


def test_replies_fit_their_schema_and_others_in_the_batch_stay_free():
    made, free = engine(), replace(ASK, sampling=Sampling(5))
    asked = [replace(ASK, schema=Trip.model_json_schema()), replace(free, schema={"type": "object"}), free]
    trips, objects, others = made.generate(asked)
    assert len({Trip.model_validate_json(trip.content).days for trip in trips}) > 1
    assert {trip.finish_reason for trip in trips} == {"stop"}
    assert all(each.text.startswith(('{"', "{}")) for each in objects)
    assert [each.span for each in others] == [each.span for each in made.generate([free])[0]]


def test_a_call_can_be_required_named_or_offered_beside_a_schema():
    ask = replace(ASK, tools=TOOLS, n=12)
    required, named, either = engine().generate(
        [
            replace(ask, tool_choice="required"),
            replace(ask, tool_choice="book"),
            replace(ask, schema=Trip.model_json_schema()),
        ]
    )
    assert {each.tool_calls[0].name for each in required} == {"book", "look"}
    assert all(Trip(**each.tool_calls[0].arguments) and not each.content for each in named)
    assert all(each.tool_calls or Trip.model_validate_json(each.content) for each in either)
    assert {bool(each.tool_calls) for each in either} == {True, False}


def test_a_thought_that_the_template_opens_comes_before_the_json():
    tokenizer = scripted.tokenizer(scripted.PLAIN + "<think>", pieces=["<think>", "Hm", "</think>"])
    made = LocalEngine(scripted.model(tokenizer, ["<think>", "Hm", "</think>"]), tokenizer, device="cpu")
    [[reply]] = made.generate([replace(ASK, n=1, schema={"enum": [[1, 2]]})])
    assert (reply.thought, json.loads(reply.content)) == ("Hm", [1, 2])


def test_the_empty_schema_asks_for_any_json():
    asked = replace(ASK, schema={}, n=12, sampling=Sampling(30))
    for replies in engine().generate([asked, replace(asked, tools=TOOLS)]):
        ended = [reply for reply in replies if reply.finish_reason == "stop"]
        assert ended and all(reply.text[0] in '{["-0123456789tfn' for reply in replies)
        for reply in ended:
            json.loads(reply.text)


def nested(levels):
    return reduce(lambda inner, _: {"type": "array", "items": inner}, range(levels), {"type": "string"})


def chained(links, order=1):
    parts = {f"a{i}": {"items": {"$ref": f"#/$defs/a{i + 1}"}} for i in range(links)[::order]}
    return {"$defs": {**parts, f"a{links}": {}}, "items": {"$ref": f"#/$defs/a{links - 1}"}}


def test_any_schema_that_cannot_be_compiled_is_a_users_error():
    made, ask = engine(), replace(ASK, n=1, sampling=Sampling(2))
    schemas = [
        *(nested(130), nested(3000), {"maximum": 10**400}, {"maximum": 10**5000}, {"maximum": float("nan")}),
        *({"pattern": "^(?=a).*$", "type": "string"}, {"enum": {1}}, {"const": "\ud800"}, {"$ref": "#/none"}, [1]),
        *(chained(3000), chained(3000, order=-1)),
    ]
    for schema in schemas:
        tools = ({"name": "f", "parameters": schema},)
        for request in (replace(ask, schema=schema), replace(ask, tools=tools, tool_choice="f")):
            with pytest.raises(UserError):
                made.generate([request])
    tree = {"type": "array", "items": {"$ref": "#"}}
    assert all(made.generate([replace(ask, schema=schema) for schema in (nested(50), chained(50), tree)]))


def test_what_cannot_be_held_to_is_refused(monkeypatch):
    for changes, message in [
        ({"schema": {"type": "colour"}}, "cannot be held to this JSON schema"),
        ({"tools": TOOLS, "tool_choice": "boook"}, "Did you mean 'book'"),
        ({"schema": {"type": "object"}, "sampling": Sampling(min_tokens=9)}, "min_completion_length"),
    ]:
        with pytest.raises(UserError, match=message):
            engine().generate([replace(ASK, **changes)])
    monkeypatch.setitem(sys.modules, "llguidance", None)
    with pytest.raises(UserError, match=r"\[json\]"):
        engine().generate([replace(ASK, schema={"type": "object"})])
