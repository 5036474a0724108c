"""A loopback server that speaks enough of the OpenAI and vLLM APIs, and fails on request."""

import json
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from dice.engine.local import LocalEngine
from dice.engine.records import Request, Sampling
from tests import tiny


class StandIn(ThreadingHTTPServer):
    request_queue_size = 64

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/v1"
        self.faults, self.requests = [], []
        self.delay = self.logprob_error = 0.0
        self.active = self.most_active = 0
        self.lock, self.model_lock = threading.Lock(), threading.Lock()
        self.engine, self.loaded = None, set()
        self.ignored = None  # a layer's name, whose weights an adapter loses as it is loaded
        self.rule = lambda body: None  # may give a status, a reply and headers in place of the usual ones
        self.is_asleep, self.waking_error = False, 0.0  # which is added to `logprob_error` each time it wakes
        self.takes_grammars = True  # or else it ignores them
        self.make_engine = lambda: LocalEngine(tiny.model(), tiny.tokenizer(), device="cpu")

    def answer(self, path, body):
        if path.endswith("chat/completions"):
            message = {"role": "assistant", "content": body["messages"][-1]["content"].split("\n")[0].upper() + "."}
            choices = [{"index": 0, "message": message, "finish_reason": "stop"}]
            return {"choices": choices, "usage": {"prompt_tokens": 7, "completion_tokens": 2}}
        with self.model_lock:
            self.engine = self.engine or self.make_engine()
            if path in ("/sleep?level=1", "/wake_up"):
                self.is_asleep = path != "/wake_up"
                self.logprob_error += self.waking_error * (not self.is_asleep)
                return {}
            assert not self.is_asleep, "vLLM would hang, or write to memory that it has given up"
            if path.endswith("/load_lora_adapter"):
                self.engine.add_adapter(body["lora_name"], Path(body["lora_path"]))
                for key, weight in self.engine.network.adapters.parameters[body["lora_name"]].items():
                    if self.ignored and self.ignored in key:
                        weight.data.zero_()
                return self.loaded.add(body["lora_name"])
            if path.endswith("/unload_lora_adapter"):
                return self.loaded.remove(body["lora_name"])
            return {"choices": self._sample(body)}

    def _sample(self, body):
        assert body["model"] in {*self.loaded, "tiny"}
        text = self.engine.codec.tokenizer.decode(body["prompt"])
        sampling = Sampling(max_tokens=body["max_tokens"], temperature=body.get("temperature", 1))
        grammar = self.takes_grammars and body.get("structured_outputs", {}).get("grammar")
        schema = json.loads(grammar.removeprefix("start: %json ")) if grammar else None
        is_cut = body.get("top_k", 0) > 1 or body.get("top_p", 1) < 1 or body.get("repetition_penalty", 1) != 1
        error = self.logprob_error + 3 * bool(grammar or is_cut)  # vLLM's numbers are from after the filter
        adapter = None if body["model"] == "tiny" else body["model"]
        request = Request(text, adapter, sampling, body.get("n", 1), body.get("seed", 0), schema=schema)
        [made] = self.engine.generate([request])
        return [
            {
                "index": i,
                "text": "not to be trusted",
                "token_ids": c.span.tokens,
                "logprobs": {"token_logprobs": [logprob + error for logprob in c.logprobs]},
                "finish_reason": c.finish_reason,
            }
            for i, c in enumerate(made)
        ]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server, body = self.server, json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        with server.lock:
            server.requests.append(
                {"path": self.path, "time": time.monotonic(), "key": self.headers["Authorization"], **body}
            )
            fault = server.faults.pop(0) if server.faults else None
            server.active += 1
            server.most_active = max(server.most_active, server.active)
        time.sleep(1.5 if fault == "slow" else server.delay)
        with server.lock:
            server.active -= 1
        if isinstance(fault, int):
            return self._send(fault, json.dumps({"error": {"message": f"bad {self.headers['Authorization']}"}}))
        if ruled := server.rule(body):
            return self._send(ruled[0], json.dumps(ruled[1]), headers=ruled[2] if len(ruled) > 2 else None)
        broken = {"cut": '{"choices": [', "half": '{"choices": [', "empty": "", "no choices": '{"choices": []}'}
        text = broken[fault] if fault in broken else json.dumps(server.answer(self.path, body))
        return self._send(200, text, missing=100 * (fault == "cut"))

    def _send(self, status, text, missing=0, headers=None):
        usual = {"Retry-After": "1" if status == 429 else "0.01"}
        with suppress(ConnectionError):
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(text) + missing))
            for name, value in (usual if headers is None else headers).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


@contextmanager
def running():
    with StandIn() as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
