"""From a chat request to a team's work."""

import secrets
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from dice.chat.protocol import Answer, ChatRequest
from dice.chat.replies import choice_among
from dice.data.template import wrap
from dice.engine.local import LocalEngine
from dice.engine.records import Sampling
from dice.errors import UserError
from dice.seeds import derive_seed
from dice.team.episode import Step, Usage
from dice.team.prompts import AgentContext, Scene, scene_of
from dice.team.row_shape import row_for
from dice.team.settings import TeamSampling
from dice.team.team import Team
from dice.team.turns import AgentRequest

_UNSTATED_CONTEXT = 2048  # T5 states no limit, and one long prompt would take all memory


@dataclass(frozen=True)
class ChatJob:
    scene: Scene
    sampling: Sampling
    rollouts: int
    seed: int


class Answerer:
    def __init__(self, team: Team, max_context: int | None):
        self.team = team
        self._untemplated = replace(team.settings, prompt_template=None)
        if isinstance(team.base, LocalEngine):
            codec = team.base.codec
            codec.context = min(filter(None, [codec.context, max_context]), default=_UNSTATED_CONTEXT)

    def job(self, request: ChatRequest) -> ChatJob:
        row = {**request.columns, "prompt": self._prompt(request)}
        if missing := [column for column in self._untemplated.needed_columns if column not in row]:
            raise UserError(f"This team needs '{missing[0]}'. Send it in the request's `columns` object.")
        scene, sampling, rollouts = scene_of(row, self._untemplated), self.sampling(request), request.n or 1
        seed = self.seed(request, any(sampling.of(agent.name).temperature for agent in self.team.agents))
        # So that one seed does not give two questions the same random numbers.
        return ChatJob(scene, sampling, rollouts, derive_seed(seed, repr(scene), rollouts))

    def agent_request(self, request: ChatRequest, name: str) -> AgentRequest:
        """One agent is asked as it was in training: by a program, or as a member of the team."""
        settings, agent = self.team.settings, next(agent for agent in self.team.agents if agent.name == name)
        sampling = self.sampling(request).of(name)
        if settings.for_program:
            seed = derive_seed(self.seed(request, is_random=True), repr(request.chat), name)
            return AgentRequest(agent, AgentContext(request.chat), "", sampling, seed)
        job, message = self.job(request), (settings.coordinator and settings.coordinator_message) or ""
        return AgentRequest(agent, job.scene.views[name], message, sampling, derive_seed(job.seed, name))

    def row(self, request: ChatRequest) -> dict[str, Any]:
        """For a program."""
        return row_for(request.chat, request.columns, self.team.row_shape, self.team.settings, request.raw)

    def sampling(self, request: ChatRequest) -> TeamSampling:
        return self.team.sampling_at(None).changed(request.sampling)

    def seed(self, request: ChatRequest, is_random: bool) -> int:
        return secrets.randbits(62) if request.seed is None and is_random else request.seed or 0

    def answer(self, job: ChatJob) -> list[Step]:
        return self.team.act([job.scene] * job.rollouts, [job.seed] * job.rollouts, job.sampling)

    def _prompt(self, request: ChatRequest) -> Any:
        """A lone question is put as in training: in the team's template, and as a chat only if training was."""
        messages, template = request.chat, self.team.settings.prompt_template
        asked = [message for message in messages if message["role"] == "user"]
        if template and asked and not request.raw:
            asked[-1]["content"] = wrap(template, asked[-1]["content"], request.columns)
        return asked[0]["content"] if len(messages) == len(asked) == 1 else messages


def team_answer(steps: Sequence[Step]) -> Answer:
    """Each step is one choice. The usage is that of the whole team."""
    choices = []
    for step in steps:
        made = {turn.agent: turn.completion for turn in step.turns}
        choice = choice_among(step.outcome, list(made.values()))
        is_made_up = all(each.text != step.outcome for each in made.values())  # then any may have gone into it
        if is_made_up and any(each.finish_reason == "length" for each in made.values()):
            choice = replace(choice, finish_reason="length")
        team = {"message": step.message, "candidates": {agent: each.parts[1] for agent, each in made.items()}}
        choices.append(replace(choice, extra={"team": team}))
    return Answer(choices, **asdict(Usage.of(steps)))
