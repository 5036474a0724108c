"""Which agent a call belongs to."""

from collections.abc import Sequence

from dice.errors import UserError
from dice.team.settings import Agent
from dice.terminal import excerpt


def agent_for(agents: Sequence[Agent], model: str, system: str) -> Agent | None:
    """Whose a call is, by its `model` name and its `system` message. Of several that fit, the most exact wins."""
    matches = {agent.name: agent.match for agent in agents if agent.match}
    named = next((agent for agent in agents if agent.name == model), None)
    if named and all(match.model != model for match in matches.values()):
        return named
    system_text = _spaced(system)
    texts = {
        name: _spaced(match.system or "")
        for name, match in matches.items()
        if match.model in (None, model) and _spaced(match.system or "") in system_text
    }
    fitting = [
        name for name, own in texts.items() if not any(own != text and own in text for text in texts.values())
    ]
    if len({texts[name] for name in fitting}) == 1:
        fitting = [name for name in fitting if matches[name].model] or fitting
    if len(fitting) > 1:
        raise UserError(
            f"A call fits the `match` of both '{fitting[0]}' and '{fitting[1]}'. Give each a text that only its "
            f"own system message has. This one is {excerpt(system)}."
        )
    return next((agent for agent in agents if agent.name in fitting), named)


def _spaced(text: str) -> str:
    return " ".join(text.split())
