"""Services that refuse some fields, each in its own words, and models that think until their limit."""

import pytest

from dice import Server, Team, UserError
from dice.engine.records import Request, Sampling
from dice.engine.remote.server import ServerEngine
from dice.errors import PromptTooLongError, ServerError
from tests import tiny

CHAT = [{"role": "system", "content": "be brief"}, {"role": "user", "content": "hi"}]


def refusal(message, param=None):
    return 400, {"error": {"message": message, "type": "invalid_request_error", "param": param}}


def claude(body):
    if {"temperature", "top_p"} <= body.keys():
        return refusal("`temperature` and `top_p` cannot both be specified for this model. Please use only one.")
    return None


def gemini(body):
    unknown = [
        f'Invalid JSON payload received. Unknown name "{n}": Cannot find field.'
        for n in body
        if n in ("seed", "top_k")
    ]
    return unknown and (400, [{"error": {"code": 400, "message": "\n".join(unknown)}}])


def azure_reasoner(body):
    if "max_tokens" in body:
        return refusal("Unsupported parameter: 'max_tokens'. Use 'max_completion_tokens' instead.", "max_tokens")
    if body.get("temperature", 1) != 1:
        return refusal("Unsupported value: 'temperature'. Only the default (1) value is supported.", "temperature")
    return "stop" in body and refusal("Unsupported parameter: 'stop' is not supported with this model.", "stop")


def strict_schema(body):
    problem = {"type": "extra_forbidden", "loc": ["body", "top_k"], "msg": "Extra inputs", "input": body}
    return "top_k" in body and (422, {"detail": [problem]})


def gateway(body):
    return "top_p" in body and refusal("This model doesn't support the topP field. Remove topP and try again.")


def no_system_role(body):
    return body["messages"][0]["role"] == "system" and refusal("System role not supported")


def fields(request):
    return {key: value for key, value in request.items() if key not in ("path", "time", "key", "messages", "model")}


def test_only_fields_with_an_effect_are_sent_and_none_leaves_one_out(stand_in):
    def sent(sampling, **extra_body):
        ServerEngine(Server(stand_in.url, "m", extra_body=extra_body)).generate([Request("hi", sampling=sampling)])
        return fields(stand_in.requests[-1])

    assert sent(Sampling(9, temperature=0, top_p=0.5, top_k=3)) == {"max_tokens": 9, "temperature": 0}
    assert sent(Sampling(9)).keys() == {"max_tokens", "temperature", "seed"}
    assert sent(Sampling(9), seed=None, temperature=None, max_tokens=None) == {}
    assert sent(Sampling(9, temperature=0), max_completion_tokens=50) == {
        "max_completion_tokens": 50,
        "temperature": 0,
    }


@pytest.mark.parametrize(
    ("service", "sampling", "left", "text"),
    [
        (claude, Sampling(temperature=0.5, top_p=0.9), {"max_tokens", "temperature", "seed"}, "HI."),
        (claude, Sampling(top_p=0.9), {"max_tokens", "top_p", "seed"}, "HI."),
        (gemini, Sampling(top_k=5), {"max_tokens", "temperature"}, "HI."),
        (azure_reasoner, Sampling(temperature=0, stop=("I",)), {"max_completion_tokens"}, "H"),
        (strict_schema, Sampling(top_k=5), {"max_tokens", "temperature", "seed"}, "HI."),
        (gateway, Sampling(top_p=0.9), {"max_tokens", "temperature", "seed"}, "HI."),
        (no_system_role, Sampling(), {"max_tokens", "temperature", "seed"}, "BE BRIEF."),
    ],
)
def test_a_refused_field_is_dropped_or_renamed_once(service, sampling, left, text, stand_in, caplog):
    stand_in.rule, engine = service, ServerEngine(Server(stand_in.url, "m"))
    [made] = engine.generate([Request(CHAT, sampling=sampling, n=3)])
    assert [c.text for c in made] == [text] * 3
    said, count = list(caplog.messages), len(stand_in.requests)
    assert said and len(set(said)) == len(said) and all("refuses" in line for line in said)
    engine.generate([Request(CHAT, sampling=sampling)])
    assert len(stand_in.requests) == count + 1 and fields(stand_in.requests[-1]).keys() == left
    assert caplog.messages == said


@pytest.mark.parametrize(
    ("reply", "extra_body", "error", "requests"),
    [
        (refusal("Unknown name 'seed'."), {"seed": 1}, UserError, 1),
        (refusal("max_tokens is too large: at most 4 are supported.", "max_tokens"), {}, UserError, 1),
        (refusal("The prompt and max_tokens pass the context length."), {}, PromptTooLongError, 1),
        (refusal("Unknown name 'seed'."), {}, UserError, 2),
    ],
)
def test_other_refusals_are_reported_and_teach_nothing(reply, extra_body, error, requests, stand_in, caplog):
    stand_in.rule, engine = lambda _: reply, ServerEngine(Server(stand_in.url, "m", extra_body=extra_body))
    with pytest.raises(error):
        engine.generate([Request("hi")])
    assert len(stand_in.requests) == requests and not caplog.messages
    stand_in.rule = lambda _: None
    engine.generate([Request("hi")])
    assert {"seed", "max_tokens"} <= stand_in.requests[-1].keys()


@pytest.mark.parametrize(
    ("message", "ending", "cause"),
    [
        ({"content": None}, "content_filter", "filtered"),
        ({"content": None, "refusal": "No."}, "stop", "declined"),
        ({"content": "", "reasoning_content": "Hm."}, "stop", "while thinking"),
    ],
)
def test_the_cause_of_an_empty_answer_is_given_once(message, ending, cause, stand_in, caplog):
    stand_in.rule = lambda _: (200, {"choices": [{"message": message, "finish_reason": ending}]})
    [made] = ServerEngine(Server(stand_in.url, "m")).generate([Request("hi", n=3)])
    assert [c.text for c in made] == [""] * 3 and [cause in line for line in caplog.messages] == [True]


def test_an_error_under_a_good_status_is_retried_and_shown_without_the_key(stand_in, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "sk-secret")
    stand_in.rule = lambda _: (200, {"error": {"message": "No credit for sk-secret.", "code": 402}})
    with pytest.raises(ServerError, match=r"\(No credit for \[key]\.\)"):
        ServerEngine(Server(stand_in.url, "m", max_retries=1)).generate([Request("hi")])
    assert len(stand_in.requests) == 2


@pytest.mark.parametrize("cut", [None, "<think>Let me"])
@pytest.mark.parametrize("short", ["max_completion_length", "max_message_length", "max_verdict_length", None])
def test_a_model_that_thinks_to_its_limit_is_reported_with_that_setting(short, cut, stand_in, caplog):
    def reasoner(body):
        is_done, asked = body["max_tokens"] >= 100, body["messages"][-1]["content"]
        answer = "2" if "Which answer" in asked else body["messages"][0]["content"][:3]
        message = {"role": "assistant", "content": f"<think>Hm.</think> {answer}" if is_done else cut}
        return 200, {"choices": [{"message": message, "finish_reason": "stop" if is_done else "length"}]}

    stand_in.rule = reasoner
    limits = dict.fromkeys(["max_completion_length", "max_message_length", "max_verdict_length"], 100)
    agents = [{"name": name, "role": name} for name in ("one", "two")]
    limits |= {short: 7} if short else {}
    team = Team(Server(stand_in.url, "m"), agents=agents, aggregation="judge", chat=True, **limits)
    reply, _ = team.generate(["a", "b"])
    assert [f"reached {short}=7 while thinking" in line for line in caplog.messages] == ([True] if short else [])
    assert reply.message == ("" if short == "max_message_length" else "You")
    assert short or reply.answer.endswith("two")


def test_a_local_model_that_thinks_to_its_limit_is_reported(caplog):
    tokenizer = tiny.tokenizer()
    tokenizer.add_tokens(["<think>"])
    tokenizer.chat_template += " <think>"
    model = tiny.model(vocab_size=len(tokenizer))
    limits = {"max_completion_length": 2, "min_completion_length": 2}
    Team(model, processing_class=tokenizer, chat=True, coordinator=False, **limits).generate(["a", "b"])
    assert ["reached max_completion_length=2" in line for line in caplog.messages] == [True]
