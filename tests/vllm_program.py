"""Takes the place of an interpreter that has vLLM: it notes how it was started, and relays to a stand-in."""

import http.client
import json
import os
import subprocess
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


class Relay(BaseHTTPRequestHandler):
    def do_GET(self):
        self.reply(200, b"")

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.headers["Authorization"] != "Bearer " + os.environ["VLLM_API_KEY"]:
            return self.reply(401, b"{}")
        if body.get("model") == flags["--served-model-name"]:
            body["model"] = "tiny"
        connection = http.client.HTTPConnection("127.0.0.1", int(flags["--stand-in"]))
        connection.request("POST", self.path, json.dumps(body))
        return self.reply(200, connection.getresponse().read())

    def reply(self, status, body):
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


if __name__ == "__main__":
    flags = dict(argument.partition("=")[::2] for argument in sys.argv[1:] if argument.startswith("--"))
    model = next((argument for argument in sys.argv[1:] if argument.startswith("/")), ".")
    worker = subprocess.Popen(["sh", "-c", "trap '' TERM; exec sleep 300"])  # one that hangs when told to stop
    files = sorted(path.name for path in Path(model).iterdir())
    seen = {"flags": flags, "environment": dict(os.environ), "pids": [os.getpid(), worker.pid], "files": files}
    seen["command"] = sys.argv[1:]
    Path("starting.json").write_text(json.dumps(seen))
    Path("starting.json").rename("started.json")
    if "--crash" in flags:
        sys.exit("No module named 'triton'")
    if "--hang" in flags:
        worker.wait()
    ThreadingHTTPServer((flags["--host"], int(flags["--port"])), Relay).serve_forever()
