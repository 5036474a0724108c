"""From a model to valid actions: by likelihood, under a schema, or by parsing."""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from dice.design.ledger import Ledger
from dice.design.worlds.agents import Action, Values
from dice.design.worlds.prompts import ask_for_json, ask_for_one, schema_of
from dice.engine.connect import connect
from dice.engine.records import Engine, Request, Sampling
from dice.engine.remote.server import ServerEngine
from dice.engine.settings import EngineSettings
from dice.options import Count, NonNegative
from dice.seeds import derive_seed
from dice.thoughts import after_thinking

_NUMBER = r"[-+]?(?:\d{1,3}(?:,\d{3})+|\d+|(?=\.\d))(?:\.\d+)?(?:[eE][-+]?\d+)?"


@dataclass(kw_only=True)
class ActingSettings(EngineSettings):
    """How a language model plays a world's agents."""

    constrained: bool = True
    """Whether the model is held to valid actions. A local model then picks by likelihood, and a server follows a
    JSON schema. Turn it off for a server that refuses schemas. A written reply that cannot be read is asked for
    once more, which is another query, and after that the agent repeats its last action."""
    temperature: NonNegative = 1.0
    """The agents' sampling temperature."""
    top_p: Annotated[float, Field(gt=0, le=1)] = 1.0
    """Sampling keeps the likeliest tokens up to this total probability."""
    max_completion_length: Count = 256
    """The most tokens in a written reply, or in a thought before a pick."""


class ActionRequest(NamedTuple):
    """One agent's decision: one query."""

    briefing: str
    actions: Mapping[str, Action]
    fallback: Values  # taken if two replies cannot be read
    seed: int
    with_reason: bool = True


def engine_for(model: Any, settings: ActingSettings) -> Engine | None:
    """`model` is what `connect` takes, an engine, or None."""
    is_engine = hasattr(model, "generate") and not hasattr(model, "config")
    return model if model is None or is_engine else connect(model, settings=settings)


class ActionChooser:
    def __init__(self, engine: Engine, settings: ActingSettings, ledger: Ledger):
        self.engine, self.settings, self.ledger = engine, settings, ledger
        self.sampling = Sampling(settings.max_completion_length, 0, settings.temperature, settings.top_p)

    def decide(self, turns: Sequence[ActionRequest]) -> list[Values]:
        """All turns go to the engine together. The caller counts them; retries are counted here."""
        if self.settings.constrained and not isinstance(self.engine, ServerEngine):
            return self._choose(turns)
        chosen = self._write(turns, attempt=0)
        failed = [i for i, values in enumerate(chosen) if values is None]
        self.ledger.counts.update(queries=len(failed), retries=len(failed))
        for i, values in zip(failed, self._write([turns[i] for i in failed], attempt=1), strict=True):
            chosen[i] = values
        self.ledger.counts["failures"] += chosen.count(None)
        return [values or dict(turn.fallback) for turn, values in zip(turns, chosen, strict=True)]

    def think(self, text: str, seed: int) -> str:
        return self._generate([self._request(text, seed)])[0]

    def _choose(self, turns: Sequence[ActionRequest]) -> list[Values]:
        """One batch for everyone's first action, one for the second, and so on."""
        chosen: list[Values] = [{} for _ in turns]
        for position in range(max(len(turn.actions) for turn in turns)):
            asked = [
                (turn, values, *list(turn.actions.items())[position])
                for turn, values in zip(turns, chosen, strict=True)
                if position < len(turn.actions)
            ]
            requests = [
                replace(
                    self._request(ask_for_one(turn.briefing, action, values), derive_seed(turn.seed, name)),
                    choices=action.options,
                )
                for turn, values, name, action in asked
            ]
            for (_, values, name, action), text in zip(asked, self._generate(requests), strict=True):
                values[name] = action.read(text)[0]
        return chosen

    def _write(self, turns: Sequence[ActionRequest], attempt: int) -> list[Values | None]:
        reminder = "\nWrite the JSON object and nothing else." * attempt
        requests = [
            replace(
                self._request(
                    ask_for_json(turn.briefing, turn.actions, turn.with_reason) + reminder,
                    derive_seed(turn.seed, attempt),
                ),
                schema=schema_of(turn.actions, turn.with_reason) if self.settings.constrained else None,
            )
            for turn in turns
        ]
        return [self._read(text, turn.actions) for turn, text in zip(turns, self._generate(requests), strict=True)]

    def _read(self, text: str, actions: Mapping[str, Action]) -> Values | None:
        said = parse_reply(text, actions)
        try:
            read = {name: action.read(said[name]) for name, action in actions.items()}
        except (KeyError, TypeError, ValueError, OverflowError):
            return None
        self.ledger.counts["clipped"] += sum(clipped for _, clipped in read.values())
        return {name: value for name, (value, _) in read.items()}

    def _request(self, text: str, seed: int) -> Request:
        return Request([{"role": "user", "content": text}], sampling=self.sampling, seed=seed)

    def _generate(self, requests: list[Request]) -> list[str]:
        prompts: list[Any] = [request.prompt for request in requests]

        def send() -> list[dict[str, str]]:
            made = [completions[0] for completions in self.engine.generate(requests)]
            self.ledger.counts["prompt_tokens"] += sum(completion.prompt_tokens for completion in made)
            self.ledger.counts["completion_tokens"] += sum(completion.completion_tokens for completion in made)
            return [{"prompt": p[0]["content"], "reply": c.text} for p, c in zip(prompts, made, strict=True)]

        inputs = [prompts, [request.seed for request in requests]]
        return [item["reply"] for item in self.ledger.recall("replies", inputs, send)] if requests else []


def parse_reply(text: str, actions: Mapping[str, Action]) -> Values:
    """What a reply says of each action: in JSON, as `name: value`, or alone if there is only one."""
    text = after_thinking(text)[-20_000:]
    with suppress(ValueError, RecursionError):
        whole = json.loads(text[text.index("{") : text.rindex("}") + 1])
        if all(name in whole and not isinstance(whole[name], str) for name in actions):
            return whole
    said = {}
    for name, action in actions.items():
        choices = sorted(map(re.escape, action.choices), key=len, reverse=True)
        value = rf"({'|'.join(choices)}|true|false)(?!\w)" if choices else f"({_NUMBER})"
        label = "[_ ]".join(map(re.escape, name.split("_")))
        found = re.findall(rf"(?<!\w){label}[\"'*]{{0,3}} ?[:=][\s\"'*$]{{0,9}}{value}", text, re.IGNORECASE)
        if not found and len(actions) == 1:
            found = re.findall(rf"^[\s\"'*$]*{value}[\s\"'*.]*$", text, re.IGNORECASE)
        if found:
            said[name] = found[-1] if choices else found[-1].replace(",", "")
    return said
