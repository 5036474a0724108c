"""Who is in a team and how it answers."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from pathlib import PurePath
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field

from dice.data.template import fields_of
from dice.engine.records import Sampling
from dice.engine.settings import EngineSettings, Server, Upstream
from dice.errors import UserError, suggest
from dice.options import Count, Natural, NonNegative, Options, Positive

Texts = Annotated[
    list[Annotated[str, Field(min_length=1)]],
    BeforeValidator(lambda text: [text] if isinstance(text, str) else text),
]
Location = Annotated[str, BeforeValidator(lambda place: str(place) if isinstance(place, PurePath) else place)]
TopP = Annotated[float, Field(gt=0, le=1)]

# Each field of `Sampling`, and the setting of a team or an agent that gives it.
_SAMPLING_KEYS = {each.name: each.name for each in fields(Sampling)}
_SAMPLING_KEYS |= {"max_tokens": "max_completion_length", "min_tokens": "min_completion_length"}


@dataclass(frozen=True)
class TeamSampling(Sampling):
    """How a team samples, with the ways of those agents that have their own."""

    own: tuple[tuple[str, Sampling], ...] = ()
    is_training: bool = field(default=False, repr=False, compare=False)

    def of(self, agent: str) -> Sampling:
        return dict(self.own).get(agent) or Sampling(
            **{each.name: getattr(self, each.name) for each in fields(Sampling)}
        )

    def changed(self, change: Callable[[Sampling], Sampling]) -> "TeamSampling":
        """With one change made for all agents."""
        own = tuple((agent, change(sampling)) for agent, sampling in self.own)
        return TeamSampling(**vars(change(self.of(""))), own=own)


@dataclass
class Match(Options):
    """Which of a program's calls are an agent's, besides those that give its name as `model`."""

    prefix: ClassVar[str] = "agents[].match."

    model: Annotated[str, Field(min_length=1)] | None = None
    """The model name that the calls give. `None` is any."""
    system: Annotated[str, Field(pattern=r"\S")] | None = None
    """A text that is in their system message. Case counts, and the kind and amount of white space do not."""


@dataclass
class Agent(Options):
    """One member of a team."""

    prefix: ClassVar[str] = "agents[]."

    name: Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_-]*$", max_length=64)]
    """The agent's name, which its adapter and its folder have too."""
    role: str | None = None
    """An instruction that opens each of this agent's prompts."""
    private_columns: Texts = field(default_factory=list)
    """The columns of the data that only this agent sees."""
    model: str | Server | None = None
    """A model or a server to use in place of the team's. Such an agent is frozen, unless `train` is set
    (docs/guides/models.md#who-trains)."""
    adapter: Location | None = None
    """A PEFT adapter, by folder or hub id, that the agent starts from (docs/guides/models.md#warm-starts)."""
    shares: str | None = None
    """The agent whose model and adapter this one uses too."""
    train: bool | None = None
    """Whether to fine-tune the agent. `None` does so unless it has a `model` of its own."""

    max_completion_length: Count | None = None
    """The agent's own limit. For this key and those below, `None` is the team's value."""
    min_completion_length: Natural | None = None
    """The fewest tokens in one of its completions."""
    temperature: NonNegative | None = None
    """Its sampling temperature in training."""
    answer_temperature: NonNegative | None = None
    """Its sampling temperature outside training."""
    top_p: TopP | None = None
    """Its own `top_p`."""
    top_k: Natural | None = None
    """Its own `top_k`."""
    repetition_penalty: Positive | None = None
    """Its own `repetition_penalty`."""
    stop: Texts | None = None
    """The texts that end its completions, in place of the team's."""
    match: Match | None = None
    """The `model` name and the `system` text by which a program's calls are known to be this agent's
    (docs/guides/programs.md#name-the-agents)."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.match == Match():
            raise UserError(f"The `match` of '{self.name}' is empty. Give it a `model`, a `system` text or both.")
        if isinstance(self.model, Server) and (self.train or self.adapter):
            raise UserError(
                f"The agent '{self.name}' is on a server, so it can have no adapter. Give a local model."
            )

    @property
    def adapter_name(self) -> str:
        return self.shares or self.name

    @property
    def is_trained(self) -> bool:
        """For an agent that shares an adapter, ask its owner."""
        return self.model is None if self.train is None else self.train


@dataclass(kw_only=True)
class TeamSettings(EngineSettings):
    """Who is in a team, what its agents see, and how their answers become one."""

    num_agents: Annotated[int, Field(ge=1, le=64)] | None = None
    """The number of agents, at most 64. `None` is as many as `agents` lists, or else 3."""
    agents: list[Agent] = field(default_factory=list)
    """The agents one by one, in place of `num_agents`, where they need names, roles or models."""
    aggregation: Literal["majority_vote", "best_of_n", "critic", "concatenation", "last", "judge"] = "majority_vote"
    """How the agents' answers become the team's: `majority_vote`, `best_of_n`, `critic`, `concatenation`, `last` or
    `judge` (docs/guides/tasks.md#a-team-on-a-dataset)."""
    protocol: Literal["one_shot", "debate", "role_play"] = "one_shot"
    """Who hears whom. In `one_shot` nobody sees another's answer, in `debate` all read all and answer again, and in
    `role_play` they answer in turn."""
    debate_rounds: Annotated[int, Field(ge=1, le=100)] = 3
    """The number of rounds in a debate."""
    max_tool_calls: Annotated[int, Field(ge=0, le=1000)] = 4
    """The most rounds of tool calls in one turn of an agent."""

    coordinator: bool = True
    """Whether a frozen model, the coordinator, first reads the prompt and writes a short message to all agents."""
    coordinator_message: str | None = None
    """A fixed text to send as that message, for models too small to write a useful one."""
    coordinator_model: str | Server | None = None
    """The model or the server that writes the message. `None` uses the base model."""
    max_message_length: Count = 70
    """The most tokens that the coordinator may write, its thinking included."""
    max_verdict_length: Count = 8
    """The most tokens that a model may write for a verdict, such as the `judge`'s, its thinking included. A local
    model that is still thinking then is made to pick."""

    prompt_template: str | None = None
    """A text with `{column}` fields that builds the prompt from a row. In a recipe, `data.template` sets it."""
    chat: bool = False
    """Whether to send a plain prompt as a user's message, through the chat template. Training on chats turns it
    on."""
    choices: str | list[str] | None = None
    """The allowed answers, or the column that lists them. An agent then picks one by likelihood and does not
    write."""

    max_episode_steps: Count = 200
    """An episode in an environment is cut off after so many steps."""
    max_stream_length: Natural = 2000
    """The number of characters that an agent sees of an episode's public events. 0 hides them."""
    max_history_length: Natural = 1000
    """The number of characters that an agent sees of its own past in an episode. 0 hides it."""

    max_program_calls: Count = 100
    """The most calls in one rollout of a program. One more fails the rollout."""
    program_timeout: Positive = 300.0
    """The most seconds for one rollout of a program, not counting its waits for the agents."""
    max_concurrent_rollouts: Count | None = None
    """The most rollouts of a program that run at once in a process. `None` is 1,024, or an eighth of the limit of
    open files if that is less. For a command it is eight per core, and at most two per GiB of memory."""
    upstream: Annotated[
        Upstream | None, BeforeValidator(lambda url: {"url": url} if isinstance(url, str) else url)
    ] = None
    """The service that gets the calls which are no agent's, such as those for embeddings: its address, or its `url`
    and `api_key_env`. With `None` they are refused."""
    for_program: bool = False
    """Whether the agents are a program's, and so are served by name alone, with their messages as they are.
    Training sets it."""

    max_completion_length: Count = 256
    """The most tokens in a completion."""
    min_completion_length: Natural = 0
    """The fewest tokens in a completion."""
    temperature: NonNegative = 1.0
    """The sampling temperature in training. Log-probabilities are taken at it too."""
    answer_temperature: NonNegative = 0.0
    """The sampling temperature outside training. 0 is greedy."""
    top_p: TopP = 1.0
    """Sampling keeps the likeliest tokens up to this total probability. Log-probabilities ignore it, so a value
    below 1 biases training."""
    top_k: Natural = 0
    """Sampling keeps so many of the likeliest tokens, and 0 keeps all. It biases training as `top_p` does."""
    repetition_penalty: Positive = 1.0
    """A value above 1 makes repeated tokens less likely. It biases training as `top_p` does."""
    stop: Texts = field(default_factory=list)
    """The texts that end a completion."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.agents and self.num_agents not in (None, len(self.agents)):
            raise UserError(
                f"num_agents is {self.num_agents} but `agents` lists {len(self.agents)}. Give only one."
            )
        if len({agent.name.lower() for agent in self.agents}) < len(self.agents):
            raise UserError("Two agents have the same name. Rename one.")
        matches = [agent.match for agent in self.agents if agent.match]
        if any(matches.count(match) > 1 for match in matches):
            raise UserError("Two agents have the same `match`. Tell them apart by a text in their system messages.")
        self.agents = [self._cast(agent) if agent.shares else agent for agent in self.agents]
        if self.aggregation == "critic" and any(agent.model for agent in self.agents):
            raise UserError("The critic scores only agents on the team's own model. Choose another aggregation.")
        public = [f"{name}." for name in (*fields_of(self.prompt_template or ""), "prompt")]
        if leaked := [
            column
            for column in self.private_columns
            if any(name.startswith(f"{column}.") or f"{column}.".startswith(name) for name in public)
        ]:
            raise UserError(f"The private column '{min(leaked)}' is part of the prompt, which every agent sees.")

    def _cast(self, agent: Agent) -> Agent:
        """An agent that shares an adapter is on the owner's model, and is trained if the owner is."""
        others = {other.name: other for other in self.agents if other is not agent}
        owner = others.get(agent.adapter_name)
        if owner is None:
            raise UserError(
                f"'{agent.name}' shares '{agent.shares}', which is no other agent. "
                + suggest(agent.adapter_name, others)
            )
        if owner.shares:
            raise UserError(
                f"'{agent.name}' shares '{owner.name}', which has no adapter of its own. Name its owner."
            )
        if agent.adapter or agent.model not in (None, owner.model) or agent.train not in (None, owner.is_trained):
            raise UserError(
                f"'{agent.name}' shares '{owner.name}', so set `adapter`, `model` and `train` only there."
            )
        return replace(agent, model=owner.model) if owner.model else agent

    @property
    def trained_agents(self) -> list[Agent]:
        """Those that fine-tuning changes."""
        members = {agent.name: agent for agent in self.members}
        return [agent for agent in members.values() if members[agent.adapter_name].is_trained]

    @property
    def members(self) -> list[Agent]:
        return self.agents or [Agent(f"agent_{i}") for i in range(self.num_agents or 3)]

    @property
    def servers(self) -> list[Server | Upstream]:
        """Those that are sent prompts and a key."""
        models = [self.coordinator_model, *(agent.model for agent in self.agents), self.upstream]
        return [model for model in models if isinstance(model, Server | Upstream)]

    @property
    def private_columns(self) -> list[str]:
        return [column for agent in self.agents for column in agent.private_columns]

    @property
    def needed_columns(self) -> list[str]:
        public = fields_of(self.prompt_template) if self.prompt_template else ["prompt"]
        return [*public, *self.private_columns, *([self.choices] if isinstance(self.choices, str) else [])]

    @property
    def sampling(self) -> TeamSampling:
        """In training."""
        return replace(self._sampling("temperature"), is_training=True)

    def answering(self, temperature: float | None) -> TeamSampling:
        """Outside training. A `temperature` holds for all agents."""
        if temperature is None:
            return self._sampling("answer_temperature")
        checked = replace(self, temperature=temperature).temperature
        return self.sampling.changed(lambda sampling: replace(sampling, temperature=checked))

    def _sampling(self, temperature_key: str) -> TeamSampling:
        def read(source: "Agent | TeamSettings") -> dict[str, Any]:
            keys = {**_SAMPLING_KEYS, "temperature": temperature_key}
            values = {name: getattr(source, key, None) for name, key in keys.items()}
            return {name: tuple(v) if isinstance(v, list) else v for name, v in values.items() if v is not None}

        usual = read(self)
        own = [(agent.name, Sampling(**usual | read(agent))) for agent in self.agents if read(agent)]
        return TeamSampling(**usual, own=tuple(own))
