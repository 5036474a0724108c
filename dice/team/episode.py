"""The record of a rollout, which every other part reads.

An episode is its calls. Its turns and steps hold the same calls, grouped by who made them and when.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from uuid import uuid4

from dice.chat.protocol import Answer
from dice.control.candidates import Pick
from dice.engine.decoding.text import flatten
from dice.engine.records import Completion, Prompt, Request, Sampling, Tokens
from dice.tasks.answers import Grouping, group_answers
from dice.team.prompts import Scene
from dice.team.tools import Workspace


@dataclass
class Call:
    """One request to one agent, and its reply. The tokens and their log-probabilities are in `completion`."""

    agent: str
    request: Request
    completion: Completion
    id: str = field(default_factory=lambda: uuid4().hex, compare=False)  # a program sees it as its reply's `id`
    pick: Pick | None = None  # what DICE-PC chose for it
    version: int | None = None  # in training, the number of steps that its adapter had behind it
    reward: float = math.nan  # NaN if no reward function judged it
    credit: float = math.nan  # what it is trained on
    # The rest are a program's.
    has_own_reward: bool = False
    place: str = ""  # what it asked, and how often its rollout had asked that. Other rollouts may reach it too
    answer: Answer | None = field(default=None, repr=False, compare=False)  # as the program was given it

    @property
    def prompt(self) -> Prompt:
        return self.request.prompt

    @property
    def sampling(self) -> Sampling:
        return self.request.sampling

    # In earlier releases a program's calls were turns, each with one completion.
    completions = property(lambda self: [self.completion])
    earlier = property(lambda self: [])
    token_ids = property(lambda self: self.completion.span.tokens)


@dataclass
class Turn:
    """One agent's calls in one step, which share a reward. The last is its answer.

    Any before that are its tool calls, its rounds of a debate, or its other calls in a program. Where a program's
    calls are credited one by one, each is a turn.
    """

    calls: list[Call]
    prompt: Prompt  # before any tool's output
    value: float = 0.0  # the critic's, when the aggregation asks for it
    exchange: list[dict[str, Any]] = field(default_factory=list)  # its messages and its tools', if it called any
    workspace: Workspace | None = field(default=None, repr=False, compare=False)
    place: str = ""  # its call's, if that is credited alone

    @property
    def agent(self) -> str:
        return self.calls[-1].agent

    @property
    def sampling(self) -> Sampling:
        return self.calls[-1].sampling

    @property
    def pick(self) -> Pick | None:
        return self.calls[-1].pick

    @property
    def completion(self) -> Completion:
        return self.calls[-1].completion

    @property
    def completions(self) -> list[Completion]:
        return [call.completion for call in self.calls]

    @property
    def earlier(self) -> list[Completion]:
        return self.completions[:-1]

    @property
    def reward(self) -> float:
        return self.calls[-1].reward

    @reward.setter
    def reward(self, reward: float) -> None:
        for call in self.calls:
            call.reward = reward

    @property
    def credit(self) -> float:
        return self.calls[-1].credit

    @credit.setter
    def credit(self, credit: float) -> None:
        for call in self.calls:
            call.credit = credit

    def copy(self, **changes: Any) -> "Turn":
        """With calls of its own, which may be given other rewards. The `changes` are made to each."""
        return replace(self, calls=[replace(call, **changes) for call in self.calls])

    @property
    def token_ids(self) -> Tokens:
        """Of its reply, and of the calls in its exchange."""
        count = sum(message["role"] == "assistant" for message in self.exchange) or 1
        return tuple(token for completion in self.completions[-count:] for token in completion.span.tokens)


@dataclass
class Step:
    """The public message, the agents' private turns, and the public outcome."""

    message: str
    turns: list[Turn]
    outcome: str = ""
    context: str = ""  # what was public before it
    reward: float = math.nan  # the team's
    credit: float = math.nan  # the team's, with what came later
    rewards: dict[str, float] = field(default_factory=dict)  # the team's, from each reward function
    agent_rewards: dict[str, float] = field(default_factory=dict)  # each agent's, whether it moved or not
    public: str = ""  # what the environment announced
    grouping: Grouping = field(default=group_answers, repr=False, compare=False, kw_only=True)  # of its answers
    overhead: list[Completion] = field(default_factory=list)  # the coordinator's; rollouts share a message
    host_replies: int = field(default=0, kw_only=True)  # so many at the end of `overhead` are the environment's
    scene: Scene | None = field(default=None, repr=False, compare=False, kw_only=True)  # what the agents were shown
    # Plays other moves on a copy of the environment as it was. Gives each agent's reward, and who moves next.
    replay: Callable[[Mapping[str, str]], tuple[dict[str, float], frozenset[str]]] | None = field(
        default=None, repr=False, compare=False
    )

    payouts = property(lambda self: self.agent_rewards)  # its released name

    @property
    def completions(self) -> list[Completion]:
        """All that any model wrote for it."""
        return [*self.overhead, *(each for turn in self.turns for each in turn.completions)]


@dataclass
class Episode:
    """One rollout of the whole team.

    Args:
        row: The row of data that it was played on.
        group: A number that the rollouts of one prompt share.
        steps: What happened, each with its `turns`, its `outcome` and its rewards.
        metrics: What the environment or the program reported.
        calls: Every call to an agent, each with its `agent`, `prompt`, `completion`, `reward` and `credit`. A
            program's are in the order of the replies, and it has one step.
        failure: What went wrong, if a program failed.
        is_program: Whether a program made the calls.
        overflow: What went wrong, if it went without a reply because a prompt outgrew the model's context.
    """

    row: Mapping[str, Any]
    group: int
    steps: list[Step]
    metrics: dict[str, float] = field(default_factory=dict)
    calls: list[Call] = field(default_factory=list)
    failure: str | None = None
    is_program: bool = False
    overflow: str | None = None

    def add(self, step: Step) -> None:
        """Go on with one more `step`, and its calls."""
        self.steps.append(step)
        self.calls += [call for turn in step.turns for call in turn.calls]

    @property
    def reward(self) -> float:
        return sum(step.reward for step in self.steps)

    @property
    def replies(self) -> list[Completion]:
        """The answer of each turn. In a program, every call's reply is one."""
        answers = self.calls if self.is_program else [turn.calls[-1] for step in self.steps for turn in step.turns]
        return [call.completion for call in answers]

    @property
    def answer(self) -> str:
        """The outcome of its last step."""
        return self.steps[-1].outcome if self.steps else ""

    @property
    def opening(self) -> str:
        """The question, or else what those who moved first were shown."""
        first = self.steps[0] if self.steps else Step("", [])
        return first.context or "\n\n".join(f"{turn.agent} sees: {flatten(turn.prompt)}" for turn in first.turns)

    def assign_credit(self, discount: float) -> None:
        """Credit each turn with its agent's rewards from then on, which count less by `discount` per step.

        After a failure or an overflow they get NaN, which leaves them out of training.
        """
        team, own = 0.0, defaultdict[str, float](float)
        is_spoilt = bool(self.failure or self.overflow)
        for step in reversed(self.steps):
            team = step.credit = step.reward + discount * team
            for agent, reward in step.agent_rewards.items():
                own[agent] = reward + discount * own[agent]
            for turn in step.turns:
                credit = turn.reward if self.is_program else own[turn.agent]
                turn.credit = math.nan if is_spoilt else credit

    def rounds(self) -> list[list[Step]]:
        """Runs of steps in which nobody moves twice: one step if all move at once, a lap in a game of turns."""
        rounds: list[list[Step]] = []
        moved: set[str] = set()
        for step in self.steps:
            movers = {turn.agent for turn in step.turns}
            if not rounds or movers & moved:
                rounds.append([])
                moved = set()
            rounds[-1].append(step)
            moved |= movers
        return rounds


@dataclass(frozen=True)
class Usage:
    """Tokens read and written, by the coordinator and the executors together."""

    prompt_tokens: int
    completion_tokens: int
    cached_tokens: int = field(default=0, compare=False)  # of the prompts', which the prefix cache held already

    @classmethod
    def of(cls, steps: Iterable[Step]) -> "Usage":
        return cls.total(each for step in steps for each in step.completions)

    @classmethod
    def total(cls, completions: Iterable[Completion]) -> "Usage":
        """One that several rollouts share counts once."""
        made = {id(each): each for each in completions}.values()
        return cls(
            sum(each.prompt_tokens for each in made),
            sum(each.completion_tokens for each in made),
            sum(each.cached_tokens for each in made),
        )

    @property
    def total_tokens(self) -> int:
        return self.prompt_tokens + self.completion_tokens
