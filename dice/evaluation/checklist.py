"""The DICE paper's deployment checklist (section 6.7.4), measured on a team before it is trained."""

import logging
import math
import random
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

from dice.data.stream import Row
from dice.errors import PromptTooLongError
from dice.evaluation.diagnosis import rewards_vary
from dice.evaluation.metrics import accuracy_of
from dice.intervals import is_pass_or_fail, score_interval
from dice.seeds import derive_seed
from dice.tasks.rewards import Rewards
from dice.team.episode import Episode, Usage
from dice.team.prompts import AgentContext, Scene
from dice.team.rollout import roll_out
from dice.team.tasks.base import Task
from dice.team.tasks.dataset import DatasetTask
from dice.team.team import Team
from dice.team.turns import AgentRequest, take_turns

logger = logging.getLogger(__name__)

# The task stays last, so that a model that only continues text continues the task.
_REWORDINGS = ("Task: {prompt}", "Please help.\n\n{prompt}", "Read carefully.\n{prompt}", "Here it is:\n\n{prompt}")
_PROBES = 16
_PAPER_PASS_RATE = {"questions": 0.2, "environment": 0.15}


def run_checklist(
    team: Team, task: Task, rows: Sequence[Row], rollouts: int, seed: int, rows_at_once: int | None = None
) -> tuple[dict[str, Any], list[Episode]]:
    """The findings, and the sampled episodes that they rest on."""
    seeds = [derive_seed(seed, "checklist", number) for number in range(len(rows))]
    episodes, size = list[Episode](), rows_at_once or len(rows)
    for start in range(0, len(rows), size):
        some = rows[start : start + size]
        logger.info("Sampling rollouts of prompts %d to %d, of %d.", start + 1, start + len(some), len(rows))
        for episode in roll_out(
            team, task, some, [rollouts] * len(some), seeds[start:][:size], team.settings.sampling
        ):
            episode.group += start
            episodes.append(episode)
    logger.info("Rewording some prompts, to see whether the answers change.")
    seen = [scene for episode in episodes for scene in _scenes_of(episode)]
    groups = [episodes[start : start + rollouts] for start in range(0, len(episodes), rollouts)]
    findings = {
        "prompts": len(rows),
        "rollouts": rollouts,
        **_sensitivity(team, seen, seed, min(_PROBES, 2 * len(rows))),
        **_capacity(team, task, groups),
        "varying_groups": fmean(map(rewards_vary, groups)),
        "private_information": len(team.agents) > 1 and any(map(_is_asymmetric, seen)),
        "generated_tokens": fmean(Usage.of(episode.steps).completion_tokens for episode in episodes),
    }
    return findings, episodes


def _scenes_of(episode: Episode) -> list[Scene]:
    if episode.is_program:
        return [Scene("", {call.agent: AgentContext(call.prompt)}, False) for call in episode.calls]
    return [step.scene for step in episode.steps if step.scene]


def _sensitivity(team: Team, scenes: Sequence[Scene], seed: int, most: int) -> dict[str, float | None]:
    """The share of one agent's answers that differ from its greedy one. In a game, the position is held fixed."""
    agents, greedy = {agent.name: agent for agent in team.agents}, team.sampling_at(0.0)
    views = {
        repr(view): (agents[name], view)
        for scene in scenes
        for name, view in scene.views.items()
        if view.choices is None or len(view.choices) > 1  # a forced move cannot change
    }
    probes = random.Random(seed).sample(list(views.values()), min(len(views), most))
    plain = [AgentRequest(agent, view, "", greedy, derive_seed(seed, i)) for i, (agent, view) in enumerate(probes)]

    def answers(requests: Sequence[AgentRequest]) -> list[str]:
        return [turn.completion.text for turn in take_turns(team, requests)]

    def changed(requests: Sequence[AgentRequest]) -> float | None:
        try:
            cases = list(zip(requests, answers(requests), unperturbed * len(_REWORDINGS), strict=True))
        except PromptTooLongError:  # the prompts leave no room for more words
            return None
        return fmean(len(set(request.view.grouping(pair))) > 1 for request, *pair in cases) if cases else None

    unperturbed = answers(plain)
    reworded = [
        replace(request, view=request.view.reworded(wording)) for wording in _REWORDINGS for request in plain
    ]
    sampled = [replace(request, sampling=team.settings.sampling) for _ in _REWORDINGS for request in plain]
    return {"changed_by_wording": changed(reworded), "changed_by_seed": changed(sampled)}


def _capacity(team: Team, task: Task, groups: Sequence[Sequence[Episode]]) -> dict[str, Any]:
    """The score of one sampled answer, or of one episode. It is held to the paper's bar if it is a pass rate."""
    if isinstance(task, DatasetTask):
        scores = [_own_scores(team, task, group) for group in groups]
    else:
        scores = [list(map(accuracy_of, group)) for group in groups]
    scores = [judged for group in scores if (judged := [score for score in group if not math.isnan(score)])]
    is_rate = bool(scores) and all(map(is_pass_or_fail, scores))
    bar = _PAPER_PASS_RATE["questions" if task.is_one_step else "environment"]
    return {
        "pass_at_1": score_interval(list(map(fmean, scores)), is_rate)._asdict(),
        "pass_at_1_bar": bar if is_rate else None,
    }


def _own_scores(team: Team, task: DatasetTask, group: Sequence[Episode]) -> list[float]:
    """Each executor's under the first reward function, whatever its reward is in training."""
    first = Rewards(task.rewards.funcs[:1])
    first.trainer_state = task.rewards.trainer_state
    copies = [
        (e.row, replace(s, turns=[t.copy() for t in s.turns], agent_rewards={})) for e in group for s in e.steps
    ]
    DatasetTask(first).score(team, copies)
    return [turn.reward for _, step in copies for turn in step.turns]


def _is_asymmetric(scene: Scene) -> bool:
    """In a game of turns, the mover's observation is shown to nobody else."""
    return len(set(map(repr, scene.views.values()))) > 1 or (not scene.is_one_answer and len(scene.views) == 1)
