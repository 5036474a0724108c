"""An environment's exact score of the policy, such as its exploitability, from the chances of the moves."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import islice

from dice.engine.group import EngineGroup
from dice.errors import blaming
from dice.tasks.environment import EnvironmentFactory, Observation
from dice.team.prompts import AgentContext, Scene, as_prompt
from dice.team.team import Team

logger = logging.getLogger(__name__)


def score_policy(environment: EnvironmentFactory, team: Team) -> dict[str, float]:
    """Empty unless the environment's class has a static `score_policy`."""
    while isinstance(environment, partial):
        environment = environment.func
    if not (score := getattr(environment, "score_policy", None)):
        return {}
    settings = team.settings
    if settings.max_history_length or settings.coordinator or settings.protocol != "one_shot":
        return _declined()
    if any(agent.adapter_name not in team.adapters for agent in team.agents):
        return _declined()
    with blaming("The environment's score_policy", "It is given the agents' names and a function of chances."):
        scores = score([agent.name for agent in team.agents], partial(_chances, team))
        return {f"policy/{name}": float(value) for name, value in scores.items()}


def _chances(team: Team, asked: Sequence[tuple[str, Observation]]) -> list[list[float]]:
    views = [
        {agent: AgentContext(as_prompt(o.text, team.settings), "", tuple(o.choices or ()))} for agent, o in asked
    ]
    steps = team.act(
        [Scene("", view, is_one_answer=False) for view in views], [0] * len(views), team.settings.sampling
    )
    picks = [step.turns[0].completion for step in steps]
    options = [replace(pick, span=pick.span._replace(tokens=option)) for pick in picks for option in pick.options]
    engines = EngineGroup({agent.adapter_name: team.local_engine(agent.model) for agent in team.agents})
    chances = iter(engines.score(options).scores.logprobs.exp().tolist())
    return [list(islice(chances, len(pick.options))) for pick in picks]


@cache
def _declined() -> dict[str, float]:
    logger.warning(
        "The environment's score_policy is left out. It needs trained agents that see only their observation: "
        "max_history_length=0, coordinator=false and protocol=one_shot."
    )
    return {}
