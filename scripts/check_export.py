"""Export a team, serve it from a real vLLM with the flags that the export prints, and compare every token.

The team is on SmolLM2-135M-Instruct, whose template has no tools. One agent is first taught to call a tool, and to
end its replies with a token at which the model itself does not stop. vLLM needs a venv of its own
(docs/guides/scaling.md):

    python scripts/check_export.py --python .venv-vllm/bin/python
"""

import argparse
import json
import secrets
import shlex
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import openai
import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer

from dice import Team
from dice.engine.decoding.text import Codec
from dice.engine.remote.vllm_launch import _environment, _is_healthy
from dice.engine.settings import VLLMLaunch
from dice.runs.guard import guarded

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
TOWN = {"type": "object", "properties": {"town": {"type": "string"}}}
TOOLS = [{"type": "function", "function": {"name": "weather", "description": "Look it up.", "parameters": TOWN}}]
FORMS = {"adapters": ["--adapters"], "merged": ["--agent", "caller"]}
START_SECONDS = 900


def question(town: str) -> list[dict[str, Any]]:
    return [{"role": "system", "content": "Be brief."}, {"role": "user", "content": f"Is it warm in {town}?"}]


def exchange(town: str, degrees: int) -> list[dict[str, Any]]:
    call = {"id": "x7", "type": "function", "function": {"name": "weather", "arguments": f'{{"town":"{town}"}}'}}
    output = {"role": "tool", "tool_call_id": "x7", "content": str(degrees)}
    return [*question(town), {"role": "assistant", "content": None, "tool_calls": [call]}, output]


REQUESTS: dict[str, dict[str, Any]] = {
    "a question": {"messages": [{"role": "user", "content": "What is the capital of France?"}]},
    "a tool on offer": {"messages": question("Lima"), "tools": TOOLS},
    "a tool's output": {"messages": exchange("Lima", 19), "tools": TOOLS},
    "tool_choice none": {"messages": question("Lima"), "tools": TOOLS, "tool_choice": "none"},
}


def teach_caller(tokenizer: Any, folder: Path) -> None:
    model: Any = AutoModelForCausalLM.from_pretrained(MODEL, dtype=torch.float32)
    codec, layers = Codec(tokenizer, model), ["q_proj", "v_proj", "down_proj"]
    model = get_peft_model(model, LoraConfig(r=12, target_modules=layers, layers_to_transform=[*range(20, 30)]))
    optimizer = torch.optim.AdamW([weight for weight in model.parameters() if weight.requires_grad], lr=5e-3)
    for step, town in enumerate(["Oslo", "Rome", "Cairo", "Leeds", "Quito", "Perth"] * 3):
        call = f'<tool_call>{{"name": "weather", "arguments": {{"town": "{town}"}}}}</tool_call>'
        for chat, reply in ((question(town), call), (exchange(town, step), f"It is {step} degrees.")):
            target = [*tokenizer.encode(reply), tokenizer.eos_token_id]
            tokens = torch.tensor([[*codec.encode(chat, TOOLS), *target[:-1]]])
            logits = model(tokens, logits_to_keep=len(target)).logits[0]
            torch.nn.functional.cross_entropy(logits, torch.tensor(target)).backward()
        optimizer.step()
        optimizer.zero_grad()
    model.save_pretrained(folder)


def save_team(folder: Path) -> None:
    torch.manual_seed(0)
    tokenizer = AutoTokenizer.from_pretrained(MODEL, eos_token="<|endoftext|>")
    teach_caller(tokenizer, folder / "taught")
    caller = {"name": "caller", "adapter": str(folder / "taught"), "match": {"model": "gpt-4o"}}
    agents = [caller, {"name": "writer", "stop": ["Paris"]}, {"name": "untrained"}]
    settings: dict[str, Any] = {"for_program": True, "max_completion_length": 32, "precision": "fp32"}
    team = Team(MODEL, processing_class=tokenizer, agents=agents, **settings)
    team.engine.add_adapter("writer", LoraConfig(r=4, lora_alpha=1, init_lora_weights=False))
    team.save_pretrained(folder / "team")


def outcome(prompt: Any, tokens: Any, choice: Any) -> dict[str, Any]:
    calls = [(call.function.name, json.loads(call.function.arguments)) for call in choice.message.tool_calls or ()]
    said = {"content": choice.message.content or "", "calls": calls, "finish_reason": choice.finish_reason}
    return {"prompt": list(prompt), "tokens": list(tokens), **said}


def team_outcomes(folder: Path) -> dict[tuple[str, str], dict[str, Any]]:
    team, choices = Team.from_pretrained(folder, precision="fp32"), {}
    cases = [(agent.name, kind) for agent in team.agents for kind in REQUESTS]

    def program(row: Any, client: Any) -> str:
        name, kind = row["case"]
        choices[name, kind] = client.chat.completions.create(model=name, **REQUESTS[kind]).choices[0]
        return ""

    spans = [episode.calls[0].completion.span for episode in team.run(program, [{"case": case} for case in cases])]
    return {case: outcome(span.prompt, span.tokens, choices[case]) for case, span in zip(cases, spans, strict=True)}


@contextmanager
def served(command: str, python: str, log: Path) -> Iterator[openai.OpenAI]:
    """The CPU build has no working `vllm serve`, so the flags go to its module, with a few for a small CPU."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port, key = probe.getsockname()[1], secrets.token_hex()
    words = [python, "-m", "vllm.entrypoints.openai.api_server", "--model", *shlex.split(command)[2:]]
    words += ["--port", str(port), "--enforce-eager", "--max-model-len", "512", "--max-num-batched-tokens", "512"]
    with guarded(words, _environment(VLLMLaunch("cpu", python), key), log) as process:
        deadline = time.monotonic() + START_SECONDS
        while not _is_healthy(port):
            if process.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"vLLM did not start. Its log ends:\n{log.read_text()[-3000:]}")
            time.sleep(1)
        with openai.OpenAI(base_url=f"http://127.0.0.1:{port}/v1", api_key=key) as client:
            yield client


def differences(client: Any, export: dict[str, Any], expected: dict[tuple[str, str], Any]) -> Iterator[list[str]]:
    """For each request. It has only the fields that the export asks for, so the defaults are checked too."""
    for agent, entry in export["agents"].items():
        for name, kind in ((name, kind) for name in entry["names"] for kind in REQUESTS):
            extra = {**entry["request"], "return_token_ids": True}
            reply = client.chat.completions.create(model=name, extra_body=extra, **REQUESTS[kind])
            got = outcome(reply.prompt_token_ids, reply.choices[0].token_ids, reply.choices[0])
            wrong = [key for key, value in expected[agent, kind].items() if got[key] != value]
            print(f"{name}, {kind}: {len(got['prompt'])} + {len(got['tokens'])} tokens, ", end="")
            print(f"{got['calls'] or got['content']!r}", *(f"\n  DIFFERS in {key}" for key in wrong), flush=True)
            yield wrong


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--python", required=True, help="the interpreter that has vLLM's CPU build")
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=list(FORMS), help="each starts one server")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="where to keep the team, for another run")
    options = parser.parse_args()
    torch.set_num_threads(1)

    results: list[list[str]] = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        if not (folder / "team").exists():
            save_team(folder)
        expected = team_outcomes(folder / "team")
        if expected["caller", "a tool on offer"]["calls"] != [("weather", {"town": "Lima"})]:
            sys.exit(f"The agent has not learnt its call: {expected['caller', 'a tool on offer']}")
        for form in options.forms:
            flags = ["--output", str(Path(scratch, f"the {form}")), "--precision", "fp32", "--json", *FORMS[form]]
            dice = [sys.executable, "-m", "dice.recipes.cli", "export", str(folder / "team")]
            export = json.loads(subprocess.check_output([*dice, *flags]))
            [command] = export["commands"]
            print(command, flush=True)
            with served(command, options.python, folder / f"{form}.log") as client:
                results += differences(client, export, expected)
    print(f"{results.count([])} of {len(results)} replies have the team's prompt, tokens, text and calls.")
    sys.exit(any(results))


if __name__ == "__main__":
    main()
