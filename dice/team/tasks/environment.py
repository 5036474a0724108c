"""An environment as a task: what each agent is shown, and what its moves earn."""

import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from statistics import fmean
from typing import Any

from dice.engine.records import Prompt, Request, Sampling
from dice.seeds import derive_seed
from dice.tasks.environment import HOST, TEAM, EnvironmentFactory, Observation
from dice.tasks.referee import Referee
from dice.team.coordinator import consult
from dice.team.episode import Episode
from dice.team.prompts import AgentContext, Scene, as_prompt
from dice.team.roster import Roster
from dice.team.settings import TeamSettings
from dice.team.tasks.base import SceneTask


@dataclass
class EnvironmentTask(SceneTask):
    environment: EnvironmentFactory
    keeps_copies: bool = False  # of the environment before each step, so that `Step.replay` works

    rewards, reads_rows_as_given = None, True

    def check(self, row: Mapping[str, Any], settings: TeamSettings, try_rewards: bool = False) -> None:
        referee = Referee(self.environment, row, [agent.name for agent in settings.members], seed=0)
        if try_rewards:  # with a first move
            referee.step({name: (seen.choices or ["0"])[0] for name, seen in referee.observations.items()})

    def scenes(self, team: Roster, episodes: Sequence[Episode], seeds: Sequence[int]) -> Iterator[dict[int, Scene]]:
        matches = [_Match(self.environment, team.settings, *pair) for pair in zip(episodes, seeds, strict=True)]
        _let_host_reply(team, matches)
        for _ in range(team.settings.max_episode_steps):
            live = {index: match for index, match in enumerate(matches) if match.referee.observations}
            if not live:
                break
            yield {index: match.scene() for index, match in live.items()}
            for match in live.values():
                match.play(self.keeps_copies)
            _let_host_reply(team, matches)


def _let_host_reply(team: Roster, matches: Sequence["_Match"]) -> None:
    while waiting := [match for match in matches if HOST in match.referee.observations]:
        requests = [match.host_request() for match in waiting]
        for match, reply in zip(waiting, consult(team, requests), strict=True):
            for step in match.episode.steps[-1:]:
                step.overhead.append(reply)
                step.host_replies += 1
            match.advance({HOST: reply.text})


class _Match:
    """One episode in play. An agent's view has its own history and the public stream, and nothing else."""

    def __init__(self, environment: EnvironmentFactory, settings: TeamSettings, episode: Episode, seed: int):
        self.settings, self.episode = settings, episode
        self.agents = [agent.name for agent in settings.members]
        # The rollouts of a row face the same world, so that their returns differ by the agents' doing.
        self.referee = Referee(environment, episode.row, self.agents, derive_seed(seed, "world") % 2**31)
        self.chance = random.Random(seed)
        self.stream: list[str] = []
        self.histories: dict[str, list[str]] = {name: [] for name in (*self.agents, TEAM)}
        self.illegal: list[bool] = []

    def scene(self) -> Scene:
        observations, stream = self.referee.observations, _latest(self.stream, self.settings.max_stream_length)
        if TEAM in observations:
            view = self._view(TEAM, stream)
            public = "\n\n".join(filter(None, [view.notes, observations[TEAM].text]))
            return Scene(self._prompt(public), dict.fromkeys(self.agents, view))
        views = {name: self._view(name, stream) for name in self.agents if name in observations}
        return Scene(stream and self._prompt(stream), views, is_one_answer=False)

    def play(self, keeps_copy: bool) -> None:
        step = self.episode.steps[-1]
        step.reward, step.agent_rewards = 0.0, dict.fromkeys(self.agents, 0.0)
        if TEAM in self.referee.observations:
            return self.advance({TEAM: step.outcome})
        moves = {turn.agent: turn.completion.text for turn in step.turns}
        step.outcome = "\n".join(moves.values())
        if keeps_copy:
            step.replay = self._replayer()
        return self.advance(moves)

    def _replayer(self) -> Callable[[Mapping[str, str]], tuple[dict[str, float], frozenset[str]]]:
        before = self.referee.copy()

        @cache
        def outcome(moves: tuple[tuple[str, str], ...]) -> tuple[dict[str, float], frozenset[str]]:
            referee = before.copy()
            return referee.step(dict(moves))[1], frozenset(referee.observations)

        def is_legal(name: str, move: str) -> bool:
            seen = before.observations[name]
            return not seen.choices or seen.takes_any_reply or move in seen.choices

        # A server's unlisted move was replaced at random, so it cannot be played again.
        return lambda moves: (
            outcome(tuple(moves.items()))
            if all(map(is_legal, moves, moves.values()))
            else (dict.fromkeys(self.agents, 0.0), frozenset([""]))
        )

    def advance(self, moves: Mapping[str, str]) -> None:
        observations = self.referee.observations
        moves = {name: self._legal(name, move, observations[name]) for name, move in moves.items()}
        for name in moves.keys() - {HOST}:
            self.histories[name].append(f"You saw: {observations[name].text}\nYou answered: {moves[name].strip()}")
        transition, agent_rewards = self.referee.step(moves)
        self.stream += filter(None, [transition.public])
        self.episode.metrics |= transition.metrics
        if self.illegal:
            self.episode.metrics["unlisted_moves"] = fmean(self.illegal)
        for step in self.episode.steps[-1:]:  # what follows the host's reply belongs to the move before it
            step.reward += fmean(agent_rewards.values())
            step.agent_rewards = {name: step.agent_rewards[name] + agent_rewards[name] for name in self.agents}
            step.public = "\n".join(filter(None, [step.public, transition.public]))
            for turn in step.turns:
                turn.reward = step.agent_rewards[turn.agent]

    def host_request(self) -> Request:
        asked = self.referee.observations[HOST]
        greedy = Sampling(max_tokens=asked.max_tokens or self.settings.max_message_length, temperature=0)
        limit = "the host's max_tokens" if asked.max_tokens else "max_message_length"
        return Request(self._prompt(asked.text), sampling=greedy, choices=_listed(asked), limit_name=limit)

    def _view(self, name: str, stream: str) -> AgentContext:
        observation = self.referee.observations[name]
        history = _latest(self.histories[name], self.settings.max_history_length)
        view = AgentContext(self._prompt(observation.text), "", _listed(observation), observation.max_tokens)
        return view.noting(history).noting(stream)

    def _legal(self, name: str, move: str, observation: Observation) -> str:
        """A server writes where a local model picks. A random legal move stands in for one that is not listed."""
        if not observation.choices or observation.takes_any_reply:
            return move
        if name != HOST:
            self.illegal.append(move not in observation.choices)
        return move if move in observation.choices else self.chance.choice(list(observation.choices))

    def _prompt(self, text: str) -> Prompt:
        return as_prompt(text, self.settings)


def _listed(observation: Observation) -> tuple[str, ...] | None:
    return tuple(dict.fromkeys(observation.choices)) if observation.choices else None


def _latest(records: Sequence[str], limit: int) -> str:
    """The last records that fit in `limit` characters. The very last is cut if it does not fit alone."""
    kept: list[str] = []
    for record in reversed(records):
        if kept and len(record) > limit:
            break
        kept.append(record[: max(limit, 0)])
        limit -= len(record) + 1
    return "\n".join(reversed(kept))
