"""`dice record`, between the official clients and a service on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import anthropic
import openai
import pytest

from dice import Team
from dice.chat.recording.log import CallLog
from dice.chat.upstream import http_library
from dice.recipes.cli import main
from dice.runs.storage import read_log
from dice.team.call_records import call_record
from tests import scripted
from tests.recording import recording
from tests.servers import serving

KEY = "sk-0123456789abcdef"
ASKED = [{"role": "user", "content": "Well?"}]
PARAMETERS = {"type": "object", "properties": {"a": {"type": "integer"}}}
TOOL = {"type": "function", "function": {"name": "add", "description": "Add.", "parameters": PARAMETERS}}
CALL = {"type": "function", "function": {"name": "add", "arguments": '{"a": 1}'}}
IMAGE = [{"role": "user", "content": [{"type": "image_url", "image_url": {"url": "data:,"}}]}]


def logged():
    return read_log(Path("calls.jsonl"))


def completion(*messages, ending="stop"):
    choices = [{"index": i, "message": message, "finish_reason": ending} for i, message in enumerate(messages)]
    return json.dumps({"choices": choices, "usage": {"prompt_tokens": 7, "completion_tokens": 4}}).encode()


def events(*listed):
    return "".join(f"data: {json.dumps(each, ensure_ascii=False)}\r\n\r\n" for each in listed).encode()


def delta(ending=None, **fields):
    return {"choices": [{"index": 0, "delta": fields, "finish_reason": ending}]}


class Service(BaseHTTPRequestHandler):
    """Plays its server's `script`: bytes are sent, an event is waited for, and None drops the connection."""

    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.seen.append((self.path, self.headers, body))
        status, *steps = self.server.script
        self.send_response(status)
        self.send_header("Content-Type", "text/event-stream" if steps[0][:1] in b"d:" else "application/json")
        self.send_header("Transfer-Encoding", "chunked")
        self.send_header("Connection", "close")
        self.end_headers()
        for step in [*steps, b""]:
            if step is None or (isinstance(step, threading.Event) and not step.wait(60)):
                return
            if isinstance(step, bytes):
                self.wfile.write(b"%x\r\n%s\r\n" % (len(step), step))

    do_GET = do_POST

    def log_message(self, *_):
        pass


@pytest.fixture
def service():
    with ThreadingHTTPServer(("127.0.0.1", 0), Service) as server:
        server.url, server.seen = f"http://127.0.0.1:{server.server_port}/v1", []
        server.script = 200, completion({"content": "Yes."})
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@contextmanager
def talking(upstream, **settings):
    """Yields a plain HTTP client of a recorder, and the recorder."""
    with (
        recording(upstream, **settings) as (url, recorder),
        http_library().Client(base_url=url, trust_env=False, verify=False, timeout=60) as http,
    ):
        yield http, recorder


def chat(http, messages=ASKED, path="/chat/completions", headers=None, **fields):
    return http.post(path, json={"model": "big", "messages": messages, **fields}, headers=headers)


def in_chat_format(client, stream=False):
    asked = {"model": "agent_0", "tools": [{**TOOL, "function": {**TOOL["function"], "strict": True}}]}
    messages = [{"role": "developer", "content": "Be brief."}, *ASKED]
    for _ in range(2):
        if stream:
            with client.chat.completions.stream(
                messages=messages, stream_options={"include_usage": True}, **asked
            ) as chunks:
                said = chunks.get_final_completion().choices[0].message
        else:
            said = client.chat.completions.create(messages=messages, **asked).choices[0].message
        if said.tool_calls:
            made = {**CALL, "id": said.tool_calls[0].id}
            output = {"role": "tool", "tool_call_id": made["id"], "content": "2"}
            messages += [{"role": "assistant", "content": None, "tool_calls": [made]}, output]
    return said.content


def in_responses_format(client, stream):
    def ask(**fields):
        tools = [{"type": "function", **TOOL["function"]}]
        got = client.responses.create(
            model="agent_0", instructions="Be brief.", tools=tools, stream=stream, **fields
        )
        return list(got)[-1].response if stream else got

    first = ask(input="Well?")
    output = {"type": "function_call_output", "call_id": first.output[0].call_id, "output": "2"}
    return ask(input=[output], previous_response_id=first.id).output_text


def in_messages_format(client, stream):
    def ask(*messages):
        tools = [{"name": "add", "description": "Add.", "input_schema": PARAMETERS}]
        asked = {"model": "agent_0", "system": "Be brief.", "tools": tools, "max_tokens": 9, "messages": messages}
        with anthropic.Anthropic(base_url=str(client.base_url).removesuffix("/v1/"), api_key=KEY) as theirs:
            if not stream:
                return theirs.messages.create(**asked).content[0]
            with theirs.messages.stream(**asked) as chunks:
                return chunks.get_final_message().content[0]

    used = {"type": "tool_use", "id": ask(*ASKED).id, "name": "add", "input": {"a": 1}}
    result = {"type": "tool_result", "tool_use_id": used["id"], "content": "2"}
    return ask(*ASKED, {"role": "assistant", "content": [used]}, {"role": "user", "content": [result]}).text


def test_every_format_is_logged_as_training_records_the_same_calls():
    written = '<tool_call>{"name": "add", "arguments": {"a": 1}}</tool_call>'
    text = scripted.tokenizer(pieces=[written, "Two."])
    model = scripted.model(text, ["<|assistant|>", written], ["<|again|>", "Two."])
    team = Team(model, processing_class=text, num_agents=1, for_program=True, coordinator=False)

    def without_ids(record):
        messages = [{**message, "tool_call_id": None} for message in record["messages"]]
        for message in messages:
            message["tool_calls"] = [call["function"] for call in message.get("tool_calls", ())]
        return {**record, "messages": messages}

    [episode] = team.run(lambda row, client: in_chat_format(client), ["?"])
    expected = [without_ids({"format_version": 1, **call_record(call)}) for call in episode.calls]
    for record in expected:
        record["model"] = record.pop("agent")
    assert [record["reply"].get("tool_calls") for record in expected] == [[CALL], None]
    with (
        serving(team) as direct,
        recording(str(direct.base_url)) as (url, _),
        openai.OpenAI(base_url=url, api_key=KEY, max_retries=0) as client,
    ):
        for program in (in_chat_format, in_responses_format, in_messages_format):
            for stream in (False, True):
                assert program(client, stream) == "Two."
                assert list(map(without_ids, logged()[-2:])) == expected, (program.__name__, stream)
    assert len(logged()) == 12


def test_a_call_passes_unchanged_and_a_stream_as_it_arrives(service):
    heard = threading.Event()
    first = b": waiting\n\n" + events(delta(content="Gr", reasoning="Hm."))
    pieces = [
        {"index": 0, "id": "a", "function": {"name": "add", "arguments": '{"a"'}},
        {"index": 1, "id": "b", "function": {"name": "now", "arguments": ""}},
        {"index": 0, "function": {"arguments": ":1}"}},
        {"index": 0, "id": "c", "function": {"name": "add", "arguments": '{"a":1}'}},
    ]
    rest = events(delta(content="ü\u2028n"), *(delta(tool_calls=[each]) for each in pieces), delta("tool_calls"))
    cut = rest.index("ü".encode()) + 1
    service.script = 200, first, heard, rest[:cut], rest[cut:] + b"data: [DONE]\n\n"
    body = b'{"model":"big",  "stream":true, "odd":1, "messages":%s}' % json.dumps(ASKED).encode()
    headers = {"Authorization": f"Bearer {KEY}", "OpenAI-Project": "p"}
    with talking(service.url) as (http, _):
        with http.stream("POST", "/chat/completions?v=1", content=body, headers=headers) as reply:
            chunks = reply.iter_bytes()
            assert next(chunks) == first and logged() == []
            heard.set()
            assert b"".join(chunks) == rest + b"data: [DONE]\n\n"
        [(path, sent, content)], [record] = service.seen, logged()
    assert (path, content) == ("/v1/chat/completions?v=1", body) and {n: sent[n] for n in headers} == headers
    calls = [CALL, {"type": "function", "function": {"name": "now", "arguments": "{}"}}, CALL]
    said = {"role": "assistant", "content": "Grü\u2028n", "tool_calls": calls, "reasoning_content": "Hm."}
    assert (record["reply"], record["finish_reason"], record["prompt_tokens"]) == (said, "stop", None)


def test_the_stored_form(service):
    schema = {"type": "json_schema", "json_schema": {"name": "n", "schema": PARAMETERS}}
    with talking(service.url) as (http, _):
        service.script = 200, completion({"content": "A"}, {"content": None, "refusal": "No."}, ending="length")
        chat(http, n=2, stop="END", response_format=schema, tools=[TOOL], tool_choice="none")
        service.script = (
            200,
            completion({"content": None, "tool_calls": [{**CALL, "id": "x"}]}, ending="tool_calls"),
        )
        chat(http, tools=[TOOL], tool_choice={"type": "function", "function": {"name": "add"}})
        usage = {"input_tokens": 1, "cache_read_input_tokens": 2, "cache_creation_input_tokens": 4}
        blocks = [{"type": "thinking", "thinking": "Hm.", "signature": "s"}, {"type": "text", "text": "B"}]
        service.script = 200, json.dumps({"content": blocks, "stop_reason": "max_tokens", "usage": usage}).encode()
        chat(http, path="/messages")
    usual = {"format_version": 1, "model": "big", "messages": ASKED, "tools": [], "prompt_tokens": 7}
    usual |= {"finish_reason": "length", "completion_tokens": None}
    held = {**usual, "schema": PARAMETERS, "stop": ["END"]}
    forced = {"tools": [TOOL], "tool_choice": "add", "finish_reason": "stop", "completion_tokens": 4}
    assert logged() == [
        {**held, "reply": {"role": "assistant", "content": "A"}},
        {**held, "reply": {"role": "assistant", "content": "No."}, "finish_reason": "content_filter"},
        {**usual, **forced, "reply": {"role": "assistant", "content": "", "tool_calls": [CALL]}},
        {**usual, "reply": {"role": "assistant", "content": "B", "reasoning_content": "Hm."}},
    ]


def test_what_is_not_logged_still_passes_and_is_counted(service, caplog):
    begun = events(delta(content="Ha"))
    half_a_call = {"content": None, "tool_calls": [{"function": {"name": "add", "arguments": '{"a'}}]}
    with talking(service.url) as (http, recorder):
        for messages in (IMAGE, ASKED + IMAGE):
            assert chat(http, messages).content == service.script[1]
        assert http.get("/models").status_code == chat(http, path="/embeddings").status_code == 200
        for path, *service.script in (
            ("/chat/completions", 401, b'{"error": "%s"}' % KEY.encode()),
            ("/chat/completions", 200, b'{"error": {"message": "busy"}}'),
            ("/chat/completions", 200, begun),
            ("/chat/completions", 200, begun + events({"error": {"message": "busy"}}, delta("stop"))),
            ("/messages", 200, events({"type": "message_start", "message": {"stop_reason": "end_turn"}})),
            ("/responses", 200, events({"type": "response.failed", "response": {"error": {"code": "busy"}}})),
            ("/chat/completions", 200, completion(half_a_call)),
            ("/responses", 200, b'{"id": "b", "status": "completed", "output": []}'),
        ):
            reply = chat(http, path=path, previous_response_id="unseen", input="Go on.")
            assert [reply.status_code, reply.content] == service.script
        service.script = 200, begun, None
        with pytest.raises(http_library().RemoteProtocolError):
            chat(http)
        reasons = recorder.counts.pop("not_logged")
        assert (recorder.counts["failed"], recorder.counts["other"], logged()) == (7, 2, [])
    for (reason, count), expected in zip(
        reasons.items(), [("only text", 2), ("no JSON object", 1), ("has not read", 1)], strict=True
    ):
        assert expected[0] in reason and count == expected[1] == count * caplog.text.count(reason)


def test_no_key_reaches_the_log(service, monkeypatch, caplog):
    keys = [KEY, "anthropics-key", "key-in-the-query", "password-in-url", 'ours"0123456789']
    quoting = [{"role": "user", "content": "unused " + " ".join(keys)}]
    call = {"function": {"name": "add", "arguments": json.dumps({KEY: keys[-1]})}}
    service.script = 200, completion({"content": KEY, "tool_calls": [call]})
    monkeypatch.setenv("OPENAI_API_KEY", keys[-1])
    with talking(service.url, keeps_key=False) as (http, _):
        chat(http, path="/embeddings", headers={"Authorization": f"Bearer {KEY}", "X-Api-Key": keys[1]})
        url = str(http.base_url).replace("//", f"//me:{keys[3]}@") + f"chat/completions?key={keys[2]}"
        assert KEY in chat(http, quoting, url, headers={"Api-Key": "unused"}).text
    assert service.seen[-1][1]["Authorization"] == f"Bearer {keys[-1]}" and KEY.encode() in service.seen[-1][2]
    [record] = logged()
    assert record["messages"][0]["content"] == "unused" + " [key]" * 5 and record["reply"]["content"] == "[key]"
    assert record["reply"]["tool_calls"][0]["function"]["arguments"] == '{"[key]": "[key]"}'
    assert "quotes an API key" in caplog.text


def test_web_pages_are_refused_and_a_full_disk_stops_no_call(service):
    with talking(service.url) as (http, recorder):
        for headers in ({"Origin": "http://page.test"}, {"Host": "page.test"}):
            assert chat(http, headers=headers).status_code == 403 and not service.seen
        Path("calls.jsonl").unlink()
        Path("calls.jsonl").mkdir()
        assert chat(http).content == service.script[1] and "Cannot write" in str(recorder.counts["not_logged"])


def test_a_log_that_is_cut_anywhere_loses_only_that_line():
    path, record = Path("calls.jsonl"), {"format_version": 1, "messages": [], "reply": "é"}
    log = CallLog(path)
    log.append([record, record])
    whole = path.read_bytes()
    for size in range(len(whole) + 1):
        for is_restart in (True, False):
            path.write_bytes(whole[:size])
            (CallLog(path) if is_restart else log).append([{**record, "reply": "new"}])
            assert logged() == [record] * whole[:size].count(b"}") + [{**record, "reply": "new"}]


def test_recorders_can_share_a_log():
    def write(name):
        log = CallLog(Path("calls.jsonl"))
        for _ in range(15):
            log.append([{"format_version": 1, "messages": [], "reply": name * 200_000}])

    with ThreadPoolExecutor() as pool:
        list(pool.map(write, "abc"))
    assert sorted(record["reply"] for record in logged()) == sorted(name * 200_000 for name in "abc" * 15)


def test_bad_input_is_named(capsys, monkeypatch):
    monkeypatch.delenv("NO_KEY", raising=False)
    Path("notes.txt").write_text("mine")
    Path("newer.jsonl").write_text('{"format_version": 2, "messages": [], "reply": {}}\n')
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        for flags, cause in {
            f"--upstream http://me:{KEY}@127.0.0.1:{port}": "no password or query",
            "--upstream http://127.0.0.1:port": "no valid host and port",
            f"--port {port}": "own address",
            f"--port {port} --upstream http://127.0.0.1:1": "Cannot listen",
            "--api-key-env NO_KEY": "is not set",
            "--output notes.txt": "not a log of calls",
            "--output newer.jsonl": "Upgrade DICE",
            "--output .": "not a file",
        }.items():
            assert main(["record", "--upstream", f"http://127.0.0.1:{port}", "--port", "0", *flags.split()]) == 2
            assert cause in (said := capsys.readouterr().err) and KEY not in said
    assert Path("notes.txt").read_text() == "mine"


def test_the_command_needs_no_torch(service):
    script = "import sys; from dice.recipes.cli import main; sys.exit(main() or 'torch' in sys.modules)"
    command = [sys.executable, "-c", script, "record", "--upstream", service.url, "--port", "0", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            url = process.stderr.readline().split()[2].rstrip(".")
            with openai.OpenAI(base_url=url, api_key=KEY) as client:
                assert (
                    client.chat.completions.create(model="big", messages=ASKED).choices[0].message.content == "Yes."
                )
        finally:
            os.kill(process.pid, signal.SIGTERM)
        result = json.loads(process.communicate()[0])
    assert (process.returncode, result["logged"], logged()[0]["reply"]["content"]) == (0, 1, "Yes.")
