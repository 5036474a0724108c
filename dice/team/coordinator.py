"""The frozen coordinator: it briefs the executors, and turns their answers into the team's."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from dice.engine.records import Completion, Request, Sampling
from dice.errors import UserError
from dice.team.aggregation import critic_scoring, outcome_of
from dice.team.critic import TokenCritic, normalise
from dice.team.episode import Step, Turn
from dice.team.likelihoods import likelihoods
from dice.team.prompts import Scene, coordinator_prompt, judge_prompt
from dice.team.roster import Roster
from dice.thoughts import after_thinking


def brief(team: Roster, scenes: Sequence[Scene], keywords: dict[str, Any] | None = None) -> list[Step]:
    """For each scene, a step that has its message. Scenes with the same public task share one.

    `keywords` are for the chat template, here and below.
    """
    settings = team.settings
    if not settings.coordinator or settings.coordinator_message is not None:
        message = settings.coordinator_message if settings.coordinator else ""
        return [Step(message or "", []) for _ in scenes]
    greedy = Sampling(max_tokens=settings.max_message_length, temperature=0, template_keywords=keywords or {})
    requests = {
        repr(scene.task): Request(coordinator_prompt(scene), sampling=greedy, limit_name="max_message_length")
        for scene in scenes
        if scene.task
    }
    written = dict(zip(requests, consult(team, list(requests.values())), strict=True))
    briefings = [written.get(repr(scene.task)) for scene in scenes]
    return [Step(after_thinking(c.text).strip(), [], overhead=[c]) if c else Step("", []) for c in briefings]


def consult(team: Roster, requests: Sequence[Request]) -> list[Completion]:
    return [
        completion for [completion] in team.complete(requests, [team.settings.coordinator_model] * len(requests))
    ]


def decide(
    team: Roster, scenes: Sequence[Scene], steps: Sequence[Step], keywords: dict[str, Any] | None = None
) -> None:
    if team.aggregate is critic_scoring and steps:
        _value(team, [turn for step in steps for turn in step.turns])
    # Where each agent makes a move of its own, the outcome goes unused.
    lineups = [step.turns if scene.is_one_answer else [] for scene, step in zip(scenes, steps, strict=True)]
    for scene, step, logprobs in zip(scenes, steps, likelihoods(team, lineups), strict=True):
        step.outcome = outcome_of(step.turns, team.aggregate, scene.grouping, logprobs)
        step.grouping = scene.grouping
    if team.settings.aggregation == "judge":
        cases = [(scene, step) for scene, step in zip(scenes, steps, strict=True) if scene.is_one_answer]
        _judge(team, cases, keywords or {})


def _judge(team: Roster, cases: Sequence[tuple[Scene, Step]], keywords: dict[str, Any]) -> None:
    """Where the answers differ, the coordinator picks one. The vote stands if a server names none."""
    disputed, requests = [], []
    greedy = Sampling(max_tokens=team.settings.max_verdict_length, temperature=0, template_keywords=keywords)
    for scene, step in cases:
        answers = dict(enumerate(dict.fromkeys(turn.completion.text for turn in step.turns), 1))
        if len(answers) > 1:
            disputed.append((step, {str(number): text for number, text in answers.items()}))
            prompt, numbers = judge_prompt(scene, answers), tuple(map(str, answers))
            requests.append(Request(prompt, sampling=greedy, choices=numbers, limit_name="max_verdict_length"))
    for (step, numbered), verdict in zip(disputed, consult(team, requests), strict=True):
        step.outcome = numbered.get(verdict.text, step.outcome)
        step.overhead.append(verdict)


@torch.no_grad()
def _value(team: Roster, turns: Sequence[Turn]) -> None:
    """Q at each answer's last decision, where the critic has seen all of it. DICE-PC values the control."""
    critic = team.critic if isinstance(team.critic, TokenCritic) else None  # no other kind reads a whole answer
    if critic is None and team.decision_layer is None:
        raise UserError("This team has no critic to score with. Train it with aggregation='critic'.")
    for turn in turns:
        turn.value = -math.inf  # of one that got no reply
    turns = [turn for turn in turns if not turn.completion.overflow]
    if critic is None or not turns:
        values = [turn.pick.value if turn.pick else 0.0 for turn in turns]
    else:
        scored = team.engine.score([turn.completion for turn in turns])
        last, names = scored.lengths.cumsum(0) - 1, [agent.name for agent in team.agents]
        agents = team.engine.network.tensor([names.index(turn.agent) for turn in turns])
        values = critic(agents, *map(normalise, scored.hidden_states_at(last)))[0].tolist()
    for turn, value in zip(turns, values, strict=True):
        turn.value = value
