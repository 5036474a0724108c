"""Policies, loaded and answering. Those on one model share one copy of it, each with its own adapters."""

import gc
import logging
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cache, partial
from typing import Any

from dice.baselines.base import SoloBaseline
from dice.baselines.solo import RevealingQuestions, Solo
from dice.data.stream import Row
from dice.engine.local import LocalEngine
from dice.engine.scheduler import run_together
from dice.errors import UserError, about
from dice.policies.cross_play import SeatedMatches, Table
from dice.policies.engines import Engines, EngineView
from dice.policies.policy import Answer, Policy
from dice.seeds import derive_seed
from dice.tasks.environment import EnvironmentFactory
from dice.tasks.programs import Program
from dice.tasks.rewards import Rewards
from dice.team.episode import Episode, Usage
from dice.team.prompts import Scene, scene_of
from dice.team.rollout import roll_out
from dice.team.settings import TeamSettings
from dice.team.storage.files import CHANGED_FILES, check_base, stays_in_fp32
from dice.team.tasks.base import SceneTask, Task
from dice.team.tasks.dataset import DatasetTask
from dice.team.tasks.environment import EnvironmentTask
from dice.team.tasks.program import ProgramTask
from dice.team.team import Team

logger = logging.getLogger(__name__)


class PolicyPool:
    """It loads `policies` at once, so that they can `answer` together. Or use `load_alone`, to save memory."""

    def __init__(
        self,
        policies: Sequence[Policy] = (),
        tools: Sequence[Callable[..., Any]] = (),
        environment: EnvironmentFactory | None = None,
        trust_servers: bool = False,
        rewards: Rewards | None = None,
        programs: Mapping[str, Program] | None = None,
    ):
        """`programs` are by the name of their policy."""
        self._programs = {name: ProgramTask(each, rewards) for name, each in (programs or {}).items()}
        self.tools, self.environment, self.trust_servers, self.rewards = tools, environment, trust_servers, rewards
        self.engines = Engines()
        self._policies: dict[str, Policy] = {}
        self._prefixes: dict[str, str] = {}  # of each set of adapters
        self._holds_more = False  # than the shared engines, since the last `load_alone`
        self.seen_sampling: set[str] = set()  # the policies whose programs have asked for a temperature above 0
        self.has_answered: list[str] = []
        self.teams: dict[str, Any] = {}  # a `Team`, or a `Table` that stands in for one
        for policy in policies:
            self.add(policy)

    def add(self, policy: Policy) -> None:
        """Load one more, in place of any that has its name."""
        with about(f"Policy '{policy.name}'"):
            self._policies[policy.name], self.teams[policy.name] = (
                policy,
                self._load(policy, forgives_overflow=False),
            )

    def load_alone(self, policy: Policy) -> tuple[Team | Table, Task]:
        """The policy's team and its scored task. The models that it does not use are freed first."""
        wanted = [(each.model, _engine_settings(each)) for each in policy.players]
        if self.engines.keep_only(wanted) or self._holds_more:
            gc.collect()  # a model has cycles, and the next may need its memory
        self._holds_more = any(
            each.settings.coordinator_model or any(agent.model for agent in each.settings.agents)
            for each in policy.players
        )
        return self._load(policy, forgives_overflow=True), self._task(policy, is_scored=True)

    def repeats_itself(self, name: str) -> bool:
        """Whether a row always gets the same answer. A server, a tool, a program or an environment may not."""
        team, policy = self.teams[name], self._policies[name]
        if self.environment or name in self._programs or self.tools or policy.is_oracle or team.decision_layer:
            return False
        sampling = team.sampling_at(None)
        samples = any(sampling.of(agent.name).temperature for agent in team.agents)
        return isinstance(team.base, LocalEngine) and not (policy.settings.servers or samples)

    def answer(self, work: Mapping[str, tuple[Sequence[Row], int]]) -> dict[str, list[Answer]]:
        """For each policy, its rows and a seed. Their requests to one engine go out as one batch."""
        self.has_answered += [name for name in work if name not in self.has_answered]
        jobs = [partial(self._answer, name, *work[name]) for name in work]
        return dict(
            zip(
                work,
                run_together(jobs, keeps_prefixes=bool(self._programs or self.environment or self.tools)),
                strict=True,
            )
        )

    def warn_if_rewards_differ(self, played: Collection[str]) -> None:
        """Of those policies that have `played` since the pool was made."""
        own = [name for name in played if name in self._programs and self._programs[name].gives_rewards]
        if own and (scored := [name for name in played if name not in own]):
            logger.warning(
                "'%s' has the reward that its program returns, and '%s' that of the reward functions. They compare "
                "only if both mean the same. To score all alike, let the program return its answer alone.",
                own[0],
                scored[0],
            )

    def _answer(self, name: str, rows: Sequence[Row], seed: int) -> list[Answer]:
        is_scored = bool(self._programs and self.rewards)  # a program's reward cannot be had from its answer
        team, task = self.teams[name], self._task(self._policies[name], is_scored)
        seeds, answers = [derive_seed(seed, i) for i in range(len(rows))], []
        for episode in roll_out(team, task, rows, [1] * len(rows), seeds, team.sampling_at(None)):
            text, usage = "\n".join(step.outcome for step in episode.steps), Usage.of(episode.steps)
            said = [] if self.environment else [turn.completion for turn in episode.steps[0].turns]
            tokens = next((each.span.tokens for each in said if each.text == text), ())
            reward = episode.reward if self.environment or is_scored else None
            if episode.is_program and not (self.rewards or text or math.isnan(episode.reward) or episode.failure):
                raise UserError(
                    "The program returns a reward, so this judge has no answers to read. Remove `judge`."
                )
            candidates = [each.text for each in said]
            answers.append(Answer(text, candidates, tokens, usage.prompt_tokens, usage.completion_tokens, reward))
            if episode.is_program and any(call.sampling.temperature for call in episode.calls):
                self.seen_sampling.add(name)
        return answers

    def _task(self, policy: Policy, is_scored: bool) -> Task:
        if program := self._programs.get(policy.name):
            return program
        if self.environment:
            return SeatedMatches(self.environment) if policy.seats else EnvironmentTask(self.environment)
        if not (is_scored or policy.is_oracle):
            return _Unscored()
        assert self.rewards
        return (RevealingQuestions if policy.is_oracle else DatasetTask)(self.rewards)

    def _load(self, policy: Policy, forgives_overflow: bool) -> Team | Table:
        if not policy.seats:
            return self._team(policy, forgives_overflow)
        teams = {
            name: self._team(each, forgives_overflow)
            for name, each in {p.name: p for p in policy.players[1:]}.items()
        }
        players = [seat if isinstance(seat, str) else teams[seat.name] for seat in policy.seats]
        host = cache(lambda: next(iter(teams.values()), None) or self._team(policy, forgives_overflow))
        return Table(players, policy.settings, host)

    def _team(self, policy: Policy, forgives_overflow: bool) -> Team:
        keywords: dict[str, Any]
        if not policy.model:
            raise UserError("This environment has a host, which a model plays. Give the recipe a `model`.")
        saved, keywords = policy.saved, asdict(policy.settings) | ({"tools": self.tools} if self.tools else {})
        own = {agent.name: agent.adapter for agent in policy.settings.agents if agent.adapter}
        source = repr((saved and saved.folder.resolve(), own))
        prefix = self._prefixes.setdefault(source, f"team{len(self._prefixes)}_")
        shared = self.engines.get(policy.model, _engine_settings(policy), saved.tokenizer if saved else None)
        engine = EngineView(shared, prefix) if isinstance(shared, LocalEngine) else shared
        if saved:
            # A server that only the team's folder names is left for loading to find, which asks for trust.
            is_named = isinstance(policy.model, str) or policy.entry.get("model") or not saved.base_model
            model = engine if is_named else None
            is_own_base = saved.base_model and not policy.entry.get("model")
            if is_own_base and saved.adapters and isinstance(shared, LocalEngine):
                check_base(saved, shared.origin, CHANGED_FILES)  # loading takes an engine for the user's own choice
            team = Team.from_pretrained(saved.folder, model, trust_servers=self.trust_servers, **keywords)
        elif isinstance(policy.baseline, SoloBaseline):
            team = Solo(policy.baseline, engine, **keywords)
        else:
            team = Team(engine, **keywords)
        team.sampler = engine
        team.forgives_overflow |= forgives_overflow
        return team


def _engine_settings(policy: Policy) -> TeamSettings:
    """A saved team is scored in the precision in which it would be deployed."""
    if policy.saved and stays_in_fp32(policy.saved, vars(policy.settings)):
        return replace(policy.settings, precision="fp32")
    return policy.settings


class _Unscored(SceneTask):
    """A dataset whose answers a judge compares later."""

    rewards, is_one_step = None, True

    def scenes(self, team: Any, episodes: Sequence[Episode], seeds: Sequence[int]) -> Iterator[dict[int, Scene]]:
        yield {index: scene_of(episode.row, team.settings) for index, episode in enumerate(episodes)}
