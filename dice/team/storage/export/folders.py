"""Writing an export: its models and adapters, the scripts that serve them, and `export.json`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from dice.engine.decoding.chat import ChatTemplate
from dice.engine.model.adapters import AdapterState
from dice.engine.model.merging import merge_into
from dice.runs.storage import replacing, write_record
from dice.team.settings import Agent
from dice.team.storage.export.generation import generation_config, request_fields
from dice.team.storage.export.layout import TOP, Home, names_of
from dice.team.storage.export.notes import team_notes
from dice.team.storage.export.template import exported_template, template_variables
from dice.team.storage.export.vllm import VllmCommand, lora_rank, tool_parser
from dice.team.storage.files import bare_model
from dice.team.storage.saved import SavedTeam


def write_export(
    saved: SavedTeam, homes: list[Home], output: Path, as_adapters: bool, precision: str | None, is_whole: bool
) -> dict[str, Any]:
    """Returns what `export.json` holds, and the `commands` that serve the export where it now is."""
    with replacing(output) as draft:
        draft.mkdir()
        writer = _Writer(saved, homes, draft, output, as_adapters)
        for home in homes:
            writer.write(home, precision)
        exported = [agent for home in homes for agent in home.agents]
        notes = list(dict.fromkeys([*team_notes(saved, exported, is_whole), *writer.notes]))
        record = {"agents": writer.agents, "scripts": list(writer.commands), "notes": notes}
        write_record(draft / "export.json", record)
    return {**record, "commands": [command.line(output) for command in writer.commands.values()]}


class _Writer:
    """It holds one model in memory at a time."""

    def __init__(self, saved: SavedTeam, homes: list[Home], draft: Path, output: Path, as_adapters: bool):
        self.saved, self.homes, self.draft, self.output, self.as_adapters = saved, homes, draft, output, as_adapters
        self.sampling = saved.settings.answering(None)
        self.agents: dict[str, dict[str, Any]] = {}
        self.commands: dict[str, VllmCommand] = {}  # by the name of its script
        self.notes: list[str] = []

    def write(self, home: Home, precision: str | None) -> None:
        first = home.agents[0]
        model, tokenizer, start = bare_model(self.saved, first, home.stand_in, precision)
        adapters: dict[str, Any] = dict(self._adapters_of(home, start))
        ranks = [lora_rank(adapter, name) for name, adapter in adapters.items()] if self.as_adapters else []
        if adapters and not self.as_adapters:
            model, adapters = merge_into(model, adapters[first.adapter_name]), {}

        own = ChatTemplate(tokenizer, self.saved.settings.chat_template_kwargs)
        (template, faults), parser = exported_template(own), tool_parser(own)
        self.notes += self._model_notes(model, own, faults, parser)
        tokenizer.chat_template = template or tokenizer.chat_template
        samplings = [self.sampling.of(agent.name) for agent in home.agents]
        model.generation_config = generation_config(model, tokenizer, samplings)
        model.save_pretrained(self.draft / home.folder)
        for folder in (home.folder, *adapters):
            tokenizer.save_pretrained(self.draft / folder)
        for folder, adapter in adapters.items():
            base = str(self.output / home.folder)
            adapter.fitted_to(model)[0].write(self.draft / folder, base_model_name_or_path=base, revision=None)
            model.generation_config.save_pretrained(self.draft / folder)

        members = self.saved.settings.members
        folders = {name: agent.adapter_name for agent in home.agents for name in names_of(agent, members)}
        command = VllmCommand(
            model=home.folder,
            names=[name for name, folder in folders.items() if folder not in adapters],
            adapters={name: folder for name, folder in folders.items() if folder in adapters},
            rank=max(ranks, default=0),
            dtype=str(model.dtype).removeprefix("torch."),
            temperature=samplings[0].temperature,
            has_template=template is not None,
            keywords=template_variables(own),
            parser=parser,
            number=len(self.commands),
            servers=len(self.homes),
        )
        url = None if model.config.is_encoder_decoder else self._add_script(home, command)
        for agent in home.agents:
            self._add_agent(agent, home, agent.adapter_name in adapters, url)

    def _adapters_of(self, home: Home, start: AdapterState | None) -> Iterator[tuple[str, AdapterState]]:
        """An untrained agent has the adapter that came with its model, if one did."""
        for name in dict.fromkeys(agent.adapter_name for agent in home.agents):
            if name in self.saved.adapters:
                yield name, AdapterState.read(self.saved.folder / "agents" / name)
            elif start:
                yield name, start

    def _add_script(self, home: Home, command: VllmCommand) -> str:
        is_main = len(self.homes) == 1 or home.folder == TOP
        script = self.draft / ("serve.sh" if is_main else f"serve-{home.folder}.sh")
        script.write_text(command.script(), encoding="utf-8", newline="\n")
        script.chmod(0o755)
        self.commands[script.name] = command
        return command.url

    def _add_agent(self, agent: Agent, home: Home, has_adapter: bool, url: str | None) -> None:
        request = request_fields(self.sampling.of(agent.name), self.sampling.of(home.agents[0].name))
        self.agents[agent.name] = {
            "model": home.folder,
            "adapter": agent.adapter_name if has_adapter else None,
            "url": url,
            "names": names_of(agent, self.saved.settings.members),
            "role": agent.role,
            "request": request,
        }
        if stop := request.get("stop"):
            self.notes.append(
                f"The replies of {agent.name} should end at these texts, so pass them as stops: {stop}"
            )
        if others := {name: value for name, value in request.items() if name != "stop"}:
            self.notes.append(f"Each request to {agent.name} should have these settings: {json.dumps(others)}")

    def _model_notes(self, model: Any, own: ChatTemplate, faults: list[str], parser: str | None) -> Iterator[str]:
        if faults:
            yield f"The exported template does NOT give the team's prompt for a chat with: {'; '.join(faults)}."
        yield "Ollama does not read the exported chat template. See docs/guides/serving.md#llamacpp-and-ollama."
        if self.saved.record.get("ran_in_fp32") and model.dtype != torch.float32:
            yield "The team ran in fp32 and the export has 16 bits, so some answers may differ. See --precision."
        if model.config.is_encoder_decoder:
            yield "vLLM does not serve such an encoder-decoder model, so there is no command for it."
            return
        if self.as_adapters and model.dtype == torch.float32:
            yield "On a GPU, vLLM serves adapters only in 16 bits. Add --dtype bfloat16 to the command there."
        if parser is None:
            yield "DICE knows no parser of vLLM's for this model's tool calls. Add one with --tool-call-parser."
        if own.thought_ending and own.keywords.get("enable_thinking") is not False:
            yield "vLLM leaves a thought in the reply's content, unless you add this model's --reasoning-parser."
