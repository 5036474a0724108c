"""Trials: runs of a program in which some replies are given, and some agents are played by others."""

import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from dice.chat.endpoint import OnText
from dice.chat.protocol import Answer, ApiError, ChatRequest
from dice.data.stream import Row
from dice.engine.scheduler import Caller
from dice.errors import UserError
from dice.evaluation.metrics import accuracy_of
from dice.seeds import derive_seed
from dice.tasks.programs import Program
from dice.team.episode import Call, Episode
from dice.team.roster import Roster
from dice.team.settings import Agent
from dice.team.tasks.program import ProgramTask, with_prompt
from dice.team.tasks.program_replay import Replay, replies_of
from dice.team.tasks.program_run import Reply


class OutOfBudgetError(Exception):
    """The next call would be one too many."""


@dataclass(frozen=True)
class Trial:
    row: Row
    seed: int
    lineup: Mapping[str, Reply] = field(default_factory=dict)  # by place, the replies that are not drawn anew
    stand_ins: Mapping[str, Roster] = field(default_factory=dict)  # by agent, the team that answers for it
    explores: bool = True  # whether a greedy call is sampled, as in training
    only_request: ChatRequest | None = None  # if given, it is asked alone and the program does not run


@dataclass(frozen=True)
class Outcome:
    """Its mappings are by place."""

    reward: float
    failure: str | None
    replies: dict[str, Reply]
    requests: dict[str, ChatRequest]  # of the replies that were drawn
    asked_before: dict[str, list[str]]  # the places reached before this one's reply, which it cannot change
    episode: Episode
    refusals: list[tuple[str, Exception]]  # each call that got no reply: its agent, and the error


class Player:
    """Plays trials side by side, and counts the calls that are not answered from a lineup."""

    def __init__(self, team: Roster, task: ProgramTask, calls_left: int, on_calls: Callable[[int], object]):
        self.team, self.task, self.calls_left, self._on_calls = team, task, calls_left, on_calls
        self.has_succeeded = False
        self.first_failure: str | None = None

    def play(self, trials: Sequence[Trial]) -> list[Outcome]:
        if not trials:
            return []
        runs: dict[int, _TrialRun] = {}

        def make_run(number: int, caller: Caller) -> _TrialRun:
            runs[number] = _TrialRun(self, caller, trials[number])
            return runs[number]

        rows = [with_prompt(trial.row, self.team.settings) for trial in trials]
        episodes = [Episode(row, number, [], is_program=True) for number, row in enumerate(rows)]
        self.task.run(self.team, episodes, make_run)
        for trial, episode in zip(trials, episodes, strict=True):
            self.has_succeeded |= not (episode.failure or trial.only_request)
            self.first_failure = self.first_failure or episode.failure
        return [runs[number].outcome(episode) for number, episode in enumerate(episodes)]

    def spend(self, calls: int) -> None:
        if calls > self.calls_left:
            raise OutOfBudgetError
        self.calls_left -= calls
        self._on_calls(calls)


class _TrialRun(Replay):
    def __init__(self, player: Player, caller: Caller, trial: Trial):
        team = player.team
        super().__init__(team, caller, team.settings.sampling, trial.seed, trial.lineup, allowance=sys.maxsize)
        self.player, self.trial = player, trial
        self.requests: dict[str, ChatRequest] = {}
        self.asked_before: dict[str, list[str]] = {}
        self.refusals: list[tuple[str, Exception]] = []

    def outcome(self, episode: Episode) -> Outcome:
        reward, replies = accuracy_of(episode), replies_of(episode)
        return Outcome(reward, episode.failure, replies, self.requests, self.asked_before, episode, self.refusals)

    async def play(self, program: Program, row: Mapping[str, Any]) -> None:
        if self.trial.only_request is None:
            return await super().play(program, row)
        try:
            with suppress(ApiError):  # if the model or its server is at fault, `fault` says so
                await self.answer(self.trial.only_request, None)
        finally:
            self.caller.leave()
        self.returned = {"reward": 0.0}
        return None

    async def answer(self, request: ChatRequest, on_text: OnText | None) -> Answer:
        _, place = self._next_place(request)
        if place not in self.lineup:
            self.requests[place] = request
        answer = await super().answer(request, on_text)
        self.asked_before[place] = [other for other in self.requests if other != place]
        return answer

    async def _ask(self, agent: Agent, request: ChatRequest, on_text: OnText | None) -> tuple[Answer, list[Call]]:
        self.player.spend(request.n or 1)
        team = self.trial.stand_ins.get(agent.name, self.team)
        [agent] = [each for each in team.agents if each.name == agent.name]
        sampling = request.sampling(team.settings.answering(None).of(agent.name))
        if self.trial.explores and not sampling.temperature:
            sampling = request.sampling(self.sampling.of(agent.name), keeps_distribution=True)
        try:
            return await self._send(team, agent, request, sampling, on_text)
        except (UserError, ApiError) as error:
            self.refusals.append((agent.name, error))
            raise

    def _seed_of(self, agent: Agent, request: ChatRequest) -> int:
        """An agent's nth call has one seed whatever it asks, so that trials share their luck where they can."""
        self._seeded[agent.name] += 1
        recalled = sum(call.agent == agent.name and call.place in self.lineup for call in self.calls)
        return derive_seed(self.seed, agent.name, recalled + self._seeded[agent.name], repr(request.seed))
