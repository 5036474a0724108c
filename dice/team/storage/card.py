"""The model card: a README.md that says what a saved team is and how to use it."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from dice.runs.storage import read_record, write_text
from dice.team.settings import Match, TeamSettings
from dice.team.storage.saved import STORED_MODEL, is_hub_id
from dice.terminal import printable

_MARK = "<!-- DICE rewrites this card on each save. Remove this line to keep your edits. -->"
_FOR_A_PROGRAM = """\
dice ask TEAM "your text" --program FILE.py:NAME   # or --program '{command: [...]}'
dice serve TEAM --program FILE.py:NAME             # the program's answer, and each agent
dice serve TEAM                                    # the agents alone, for a program that runs elsewhere"""


def write_card(folder: Path, result: Mapping[str, Any] | None = None, plays: bool = False) -> None:
    """`result` is that of the training run, which `plays` if it had an environment."""
    path = folder / "README.md"
    if path.exists() and _MARK.encode() not in path.read_bytes():  # someone else's
        return
    record = read_record(folder / "team.json")
    base, settings = record["base_model"], TeamSettings(**record["settings"])
    name = base["model"] if isinstance(base, dict) else base
    metadata: dict[str, Any] = {"library_name": "dice", "tags": ["dice", "multi-agent"]}
    if base == name and is_hub_id(name):  # the hub refuses a card that names anything else
        metadata |= {"base_model": name, "base_model_relation": "adapter"}
    sections = [
        f"---\n{yaml.safe_dump(metadata)}---",
        _MARK,
        "# A DICE team",
        _makeup(record, settings, name),
        *_results(result or {}),
        "## Use",
        "`TEAM` is this folder, or its hub id.",
        _usage(record, settings, plays),
        "## Limits",
        "A team keeps its base model's licence and faults. Scores hold only for the task that it was trained on.",
        "Loading the team runs none of its code. A `config.yaml` beside it may name code, such as a reward, which "
        "`dice eval` and `dice train` list and refuse on another person's machine, unless `--trust-code` is given.",
    ]
    write_text(path, "\n\n".join(sections) + "\n")


def _makeup(record: Mapping[str, Any], settings: TeamSettings, base: str) -> str:
    facts = {
        "Base model": _base_model(record.get("origin") or {}, base),
        "Agents": ", ".join(_code(agent.name) for agent in settings.members),
        "PEFT adapters, in `agents/`": str(len(record["adapters"])),
        "DICE-PC decision layer": "yes" if record.get("controls") else "no",
    }
    if settings.for_program:
        facts["Program"] = "the agents were trained in one, which is not stored here"
        facts |= {f"Calls of {_code(a.name)}": _matched(a.match) for a in settings.agents if a.match}
    else:
        facts["Protocol"], facts["Coordinator"] = _code(settings.protocol), "yes" if settings.coordinator else "no"
        facts["Aggregation"] = "a function" if record.get("custom_aggregation") else _code(settings.aggregation)
    facts["Prompt template"] = _code(settings.prompt_template) if settings.prompt_template else "none"
    return "\n".join(f"- {name}: {value}" for name, value in facts.items())


def _matched(match: Match) -> str:
    model = [f"to the model {_code(match.model)}"] if match.model else []
    system = [f"with {_code(match.system)} in the system message"] if match.system else []
    return f"those {', '.join(model + system)}"


def _base_model(origin: Mapping[str, Any], name: str) -> str:
    named = _code(name) + (f" at revision {_code(str(origin['revision']))}" if origin.get("revision") else "")
    if origin.get("is_stored"):
        source = origin.get("made_from") or name
        return f"in `{STORED_MODEL}/`" + (f", made from {_code(str(source))}" if source else "")
    return named if name else "not named; pass it as `model`"


def _results(result: Mapping[str, Any]) -> list[str]:
    if not result:
        return []
    sentences = [f"Method: {result.get('method')}. Steps: {result.get('steps')}."]
    before, after = ((result.get(moment) or {}).get("accuracy") for moment in ("before", "after"))
    if before is not None and after is not None:
        sentences.append(f"The held-out score went from {before:.3f} to {after:.3f}.")
    return ["## Training", " ".join(sentences)]


def _usage(record: Mapping[str, Any], settings: TeamSettings, plays: bool) -> str:
    base, origin = record["base_model"], record.get("origin") or {}
    needs = {
        "model=...": origin.get("custom_code") or not (base or origin.get("is_stored")),
        "aggregation=...": record.get("custom_aggregation"),
        "tools=...": record.get("tools"),
        "trust_servers=True": isinstance(base, dict) or settings.servers,
    }
    keywords = "".join(f", {keyword}" for keyword, is_needed in needs.items() if is_needed)
    row = json.dumps(dict.fromkeys(settings.needed_columns, "..."))
    use = "team.play(ENVIRONMENT)[0].reward" if plays else f"team.generate([{row}])[0].answer"
    use = "team.run(PROGRAM, [ROW])[0].answer" if settings.for_program else use
    code = f"```python\nfrom dice import Team\n\nteam = Team.from_pretrained(TEAM{keywords})\nprint({use})\n```"
    commands = _FOR_A_PROGRAM if settings.for_program else 'dice ask TEAM "your text"\ndice serve TEAM'
    if keywords == ", trust_servers=True":
        commands, keywords = commands.replace("TEAM", "TEAM --trust-servers"), ""
    return code if keywords or plays else f"{code}\n\n```sh\n{commands}\n```"


def _code(text: str) -> str:
    """Inline code that no text can break out of."""
    line = json.dumps(text, ensure_ascii=False)[1:-1].replace('\\"', '"')
    fence = "`" * (1 + max(map(len, re.findall("`+", line)), default=0))
    return f"{fence} {printable(line)} {fence}" if len(fence) > 1 else f"`{printable(line)}`"
