"""A frozen coordinator and N executors on one base model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from dice.data.stream import as_row
from dice.engine.connect import Device, Model, Tokenizer, connect
from dice.engine.decoding.text import flatten
from dice.engine.local import LocalEngine
from dice.engine.records import Prompt, Sampling
from dice.engine.scheduler import scheduling
from dice.options import takes_settings
from dice.seeds import derive_seed
from dice.tasks.environment import EnvironmentFactory
from dice.tasks.programs import ProgramLike
from dice.team import coordinator
from dice.team.aggregation import RULES
from dice.team.episode import Episode, Step, Turn, Usage
from dice.team.prompts import Scene, question_of, scene_of
from dice.team.rollout import roll_out
from dice.team.roster import Roster
from dice.team.row_shape import RowShape
from dice.team.settings import TeamSampling, TeamSettings
from dice.team.storage import files as storage
from dice.team.storage.starts import say_if_replaced
from dice.team.tasks.environment import EnvironmentTask
from dice.team.tasks.program import ProgramTask
from dice.team.tools import Tools
from dice.team.turns import PROTOCOLS, AgentRequest, Tables, controlled, take_turns


@dataclass(frozen=True)
class Reply:
    """What a team made of one prompt.

    Args:
        answer: The team's answer.
        candidates: Each agent's own, in the order of `Team.agents`.
        message: What the coordinator told them.
        usage: The tokens that all of them read and wrote.
    """

    answer: str
    candidates: list[str]
    message: str
    usage: Usage


@takes_settings(TeamSettings)
class Team(Roster):
    """Agents that answer together: each has a role and perhaps an adapter, and a frozen coordinator briefs them.

    Args:
        model: The model that the agents share: a hub id, a folder, a loaded model or a `Server`. A PEFT adapter,
            loaded or by name, stands for its base model with that adapter.
        processing_class: Its tokenizer, if that is not the one which its name brings.
        device: Where a local model runs. By default that is a GPU, if there is one.
        tools: The functions that agents may call.

    The keyword `aggregation` may also be a function from a list of `Candidate`s to the answer.
    """

    def __init__(
        self,
        model: Model,
        *,
        processing_class: Tokenizer = None,
        device: Device = None,
        tools: Sequence[Callable[..., Any]] = (),
        **settings: Any,
    ):
        custom = settings.pop("aggregation") if callable(settings.get("aggregation")) else None
        self.settings = TeamSettings(**settings)
        self.agents = self.settings.members
        self.aggregate = custom or RULES[self.settings.aggregation]
        self.tools, self.device = Tools(tools), device
        self.base = connect(model, processing_class, self.settings, device)
        self.sampler = self.base
        others = {repr(o): o for o in (self.settings.coordinator_model, *(a.model for a in self.agents)) if o}
        whole = replace(self.settings, shard_base_model=False)
        self._others = {key: connect(other, None, whole, device) for key, other in others.items()}
        for agent in self.agents:
            if agent.adapter:
                engine = self.local_engine(agent.model)
                say_if_replaced(agent, model_has_adapter=engine.origin.start is not None)
                engine.add_adapter(agent.name, agent.adapter)
        self.has_own_tokenizer = processing_class is not None and isinstance(self.base, LocalEngine)
        self.critic = self.decision_layer = None
        self.row_shape: RowShape | None = None  # of the rows that its program was trained on

    @classmethod
    def from_pretrained(
        cls, folder: str | Path, model: Model | None = None, *, trust_servers: bool = False, **overrides: Any
    ) -> "Team":
        """Load a saved team.

        Args:
            folder: The team's folder, a checkpoint, or a hub id.
            model: Stands in for the base model that the team names.
            trust_servers: Whether to load a team that uses servers. It sends them prompts and API keys.
            overrides: Keywords of `Team`, which replace the saved ones.
        """
        return storage.load(cls, folder, model, trust_servers, overrides)

    def save_pretrained(self, folder: str | Path) -> None:
        """Write the team's settings, adapters and model card to `folder`.

        The base model is only named, unless it differs from the files under its name.
        """
        storage.save(self, Path(folder).expanduser())

    def generate(
        self, prompts: Sequence[Prompt | Mapping[str, Any]], *, temperature: float | None = None, seed: int = 0
    ) -> list[Reply]:
        """Answer each prompt.

        Args:
            prompts: Texts, lists of chat messages, or rows with the columns of the training data.
            temperature: The sampling temperature. By default it is the team's `answer_temperature`.
            seed: The seed of the samples.
        """
        if isinstance(prompts, str | Mapping):
            prompts = [prompts]
        as_given = replace(self.settings, prompt_template=None)
        scenes = [
            scene_of(question_of(prompt, self.settings), self.settings)
            if self._needs_template(prompt)
            else scene_of(as_row(prompt), as_given)
            for prompt in prompts
        ]
        steps = self.act(scenes, [derive_seed(seed, i) for i in range(len(scenes))], self.sampling_at(temperature))
        return [
            Reply(step.outcome, [turn.completion.text for turn in step.turns], step.message, Usage.of([step]))
            for step in steps
        ]

    def play(
        self,
        environment: EnvironmentFactory,
        episodes: int | Sequence[Mapping[str, Any]] = 1,
        *,
        temperature: float | None = None,
        seed: int = 0,
    ) -> list[Episode]:
        """Play episodes in an environment, all side by side.

        Args:
            environment: Makes a new `Environment` for each episode.
            episodes: The number of episodes, or one row of data for each.
            temperature: The sampling temperature. By default it is the team's `answer_temperature`.
            seed: The seed of the worlds and the samples.
        """
        rows = [{}] * episodes if isinstance(episodes, int) else list(episodes)
        seeds = [derive_seed(seed, i) for i in range(len(rows))]
        return roll_out(
            self, EnvironmentTask(environment), rows, [1] * len(rows), seeds, self.sampling_at(temperature)
        )

    def run(
        self,
        program: ProgramLike,
        rows: Sequence[Mapping[str, Any] | str],
        *,
        temperature: float | None = None,
        seed: int = 0,
    ) -> list[Episode]:
        """Run a program on each row, all side by side. An episode's `answer` is the text that it returned.

        Args:
            program: A function of a row and an OpenAI client, or `{"command": [...]}` (docs/guides/programs.md).
            rows: Rows with the columns that the program reads. A text stands for `{"prompt": text}`.
            temperature: The temperature of the calls that give none. By default it is the `answer_temperature`.
            seed: The seed of the samples.
        """
        listed = [as_row(row) for row in ([rows] if isinstance(rows, str | Mapping) else rows)]
        seeds = [derive_seed(seed, i) for i in range(len(listed))]
        return roll_out(self, ProgramTask(program), listed, [1] * len(listed), seeds, self.sampling_at(temperature))

    def sampling_at(self, temperature: float | None) -> TeamSampling:
        """How the team samples outside training, at `temperature` or else at each agent's `answer_temperature`."""
        return self.settings.answering(temperature)

    def act(self, scenes: Sequence[Scene], seeds: Sequence[int], sampling: Sampling) -> list[Step]:
        """Take one step per scene: the coordinator's message, the agents' turns as one batch, and the outcome.

        Args:
            scenes: What each agent sees, in each of the episodes that go on.
            seeds: One per scene.
            sampling: How the agents sample.
        """
        steps = coordinator.brief(self, scenes, sampling.template_keywords)
        requests = [
            AgentRequest(agent, scene.views[agent.name], step.message, sampling, derive_seed(seed, agent.name))
            for scene, step, seed in zip(scenes, steps, seeds, strict=True)
            for agent in self.agents
            if agent.name in scene.views
        ]
        ready = iter(controlled(self, requests))
        tables = [[next(ready) for _ in scene.views] for scene in scenes]
        with scheduling(keeps_prefixes=self._asks_again(requests)):
            said = self._confer(tables)
        for scene, step, turns in zip(scenes, steps, said, strict=True):
            step.context, step.turns = flatten(scene.task), turns
        coordinator.decide(self, scenes, steps, sampling.template_keywords)
        return steps

    def _confer(self, tables: Tables) -> list[list[Turn]]:
        return PROTOCOLS[self.settings.protocol](partial(take_turns, self), tables, self.settings.debate_rounds)

    def _asks_again(self, requests: Sequence[AgentRequest]) -> bool:
        """Whether an agent's turn may take several calls, so that the prefix cache is worth its memory."""
        return bool(self.settings.protocol == "debate" or self.tools or any(r.view.workspace for r in requests))

    def _needs_template(self, prompt: Prompt | Mapping[str, Any]) -> bool:
        """A row with a `prompt` is ready as it is, unless the template itself has a {prompt} field."""
        return isinstance(prompt, Mapping) and ("prompt" not in prompt or "prompt" in self.settings.needed_columns)
