"""The command that serves one of an export's models from vLLM."""

import json
import re
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dice.engine.decoding.call_syntax import FAMILIES, MARKED_JSON
from dice.engine.decoding.chat import ChatTemplate
from dice.engine.model.adapters import AdapterState
from dice.errors import UserError
from dice.team.storage.export.layout import TOP

_HOST, _FIRST_PORT = "127.0.0.1", 8000
_GPU_SHARE = 0.9  # what one server takes by default
# vLLM's name for each of the `FAMILIES`, and for JSON after each mark.
_PARSERS = {"Llama 3": "llama3_json", "gpt-oss": "openai", "Mistral": "mistral", "Gemma 4": "gemma4"}
_PARSERS |= {"Qwen 3.5": "qwen3_coder", "GLM": "glm45", "LFM2.5": "lfm2"}
_MARK_PARSERS = {"<tool_call>": "hermes", "[TOOL_CALLS]": "mistral"}


@dataclass(frozen=True)
class VllmCommand:
    """Its folders are relative to the export's."""

    model: str
    names: list[str]  # of the model with no adapter
    adapters: dict[str, str]  # the folder under each name
    rank: int
    dtype: str
    temperature: float
    has_template: bool
    keywords: dict[str, Any]
    parser: str | None
    number: int  # among the export's servers, which are so many:
    servers: int

    @property
    def url(self) -> str:
        return f"http://{_HOST}:{_FIRST_PORT + self.number}/v1"

    def line(self, root: Path) -> str:
        return " ".join(map(shlex.join, self._parts(str(root))))

    def script(self) -> str:
        """It finds the export wherever that is moved, and passes further flags on."""
        command = " \\\n  ".join(map(shlex.join, self._parts(".")))
        return f'#!/bin/sh\ncd -- "$(dirname -- "$0")" || exit\nexec {command} \\\n  "$@"\n'

    def _parts(self, root: str) -> list[list[str]]:
        def place(folder: str) -> str:
            return root if folder == TOP else f"{root}/{folder}"

        parts = [
            ["vllm", "serve", place(self.model)],
            ["--host", _HOST, "--port", str(_FIRST_PORT + self.number)],
            ["--served-model-name", *(self.names or [self.model])],
            ["--dtype", self.dtype],
            # The stop tokens and the other settings are in the generation config, which cannot say 0 here.
            ["--override-generation-config", json.dumps({"temperature": self.temperature})],
        ]
        if self.servers > 1:
            parts.append(["--gpu-memory-utilization", f"{_GPU_SHARE / self.servers:.2g}"])
        if self.has_template:
            template = f"{place(self.model)}/chat_template.jinja"
            parts.append(["--chat-template", template, "--chat-template-content-format", "string"])
        if self.keywords:  # vLLM's parsers look for them too
            parts.append(["--default-chat-template-kwargs", json.dumps(self.keywords)])
        if self.parser:
            parts.append(["--enable-auto-tool-choice", "--tool-call-parser", self.parser])
        parts.append(["--exclude-tools-when-tool-choice-none"])
        if self.adapters:
            rank = max(8, 1 << (self.rank - 1).bit_length())  # vLLM takes only some ranks
            parts.append(["--enable-lora", "--max-loras", str(len(self.adapters)), "--max-lora-rank", str(rank)])
            parts.append(["--lora-modules", *(_module(name, place(to)) for name, to in self.adapters.items())])
        return parts


def _module(name: str, path: str) -> str:
    is_plain = re.fullmatch(r"\w[^,=]*=[^,]*", f"{name}={path}") and "=" not in name
    return f"{name}={path}" if is_plain else json.dumps({"name": name, "path": path})


def tool_parser(template: ChatTemplate) -> str | None:
    """The one that reads calls as the agents write them, if we know of one."""
    if not (template.tokenizer.chat_template and template.call_format):
        return _MARK_PARSERS["<tool_call>"]  # our instructions ask for it
    syntax, source = template.call_format.syntaxes[0], str(template.tokenizer.chat_template)
    if syntax is MARKED_JSON:
        return next((parser for mark, parser in _MARK_PARSERS.items() if mark in source), None)
    family = next((name for name, known in FAMILIES.items() if known is syntax), "")
    return _PARSERS.get(family.partition(",")[0])


def lora_rank(adapter: AdapterState, agent: str) -> int:
    """The largest among its layers. An adapter that vLLM cannot load is refused."""
    config = adapter.config
    if config.peft_type != "LORA" or config.use_dora or config.lora_bias:
        raise UserError(f"vLLM serves only plain LoRA, and the adapter of '{agent}' is not. Leave out --adapters.")
    return max(len(weight) for key, weight in adapter.weights.items() if ".lora_A." in key)
