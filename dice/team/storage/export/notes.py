"""What a team does that no export can, in words for the user."""

from collections.abc import Iterator

from dice.team.settings import Agent
from dice.team.storage.export.layout import is_hosted, names_of
from dice.team.storage.files import has_native_tools
from dice.team.storage.saved import SavedTeam


def team_notes(saved: SavedTeam, exported: list[Agent], is_whole: bool) -> Iterator[str]:
    settings, record = saved.settings, saved.record
    for agent in settings.members if is_whole else ():
        if is_hosted(saved, agent):
            yield f"{agent.name} is on a server, so it is not exported. Its calls should go there as before."
    for agent in exported:
        yield from _agent_notes(agent, settings.members)
    if not settings.for_program:
        if settings.prompt_template:
            yield f"Prompts should keep this template: {settings.prompt_template}"
        if not settings.chat:
            yield "The team sends a text prompt with no chat template. In vLLM, use /v1/completions for that."
        if settings.coordinator:
            yield "The coordinator's message, which the agents were trained to read, is no part of the export."
        if len(settings.members) > 1 and is_whole:
            yield "Each agent answers alone. `dice serve` also makes one answer of theirs."
        if settings.choices:
            yield "The team picks among its `choices` by likelihood. An exported agent writes freely."
    if record.get("tools"):
        yield f"Your client must offer and run the team's tools: {', '.join(record['tools'])}."
        if not (has_native_tools(saved) and settings.chat):
            yield "In a text prompt the team describes those tools in other words than the exported template does."
    if settings.upstream:
        yield "vLLM does not pass other calls on to the team's `upstream`."
    if settings.load_in_4bit:
        yield "The team ran on 4-bit weights and the export does not, so some answers will differ."
    if record.get("controls"):
        yield "The team's DICE-PC controls are no part of it. `dice serve` applies them."


def _agent_notes(agent: Agent, members: list[Agent]) -> Iterator[str]:
    if agent.role:
        yield f"The prompts of {agent.name} should keep this role, at the end of the system message: {agent.role}"
    if agent.private_columns:
        yield f"The prompts of {agent.name} should keep its private columns: {', '.join(agent.private_columns)}."
    if agent.match and agent.match.model not in names_of(agent, members):
        yield f"vLLM cannot follow its `match`, so the calls of {agent.name} must give '{agent.name}' as `model`."
