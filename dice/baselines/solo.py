"""One model that follows a baseline, in the shape of a team."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from dice.baselines.base import SoloBaseline
from dice.baselines.thinking import Direct
from dice.data.stream import Row
from dice.engine.records import Sampling
from dice.tasks.rewards import Rewards, Submission
from dice.team.episode import Episode, Step, Turn
from dice.team.prompts import Scene
from dice.team.tasks.dataset import DatasetTask
from dice.team.team import Team
from dice.team.turns import AgentRequest, Tables, one_shot, take_turns


class Solo(Team):
    """In a game of several seats, the model plays each seat apart, from that seat's view."""

    forgives_overflow = True

    def __init__(self, baseline: SoloBaseline, model: Any, **keywords: Any):
        super().__init__(model, **keywords)
        self.baseline = baseline
        self.revealed: tuple[Rewards, dict[int, Row]] | None = None  # to an oracle: each view's row, by its id

    def act(self, scenes: Sequence[Scene], seeds: Sequence[int], sampling: Sampling) -> list[Step]:
        alone = [replace(s, views=dict(islice(s.views.items(), 1))) if s.is_one_answer else s for s in scenes]
        return super().act(alone, seeds, sampling)

    def speak(self, requests: Sequence[AgentRequest]) -> list[Turn]:
        return take_turns(self, requests)

    def consult_oracle(self, requests: Sequence[AgentRequest], turns: Sequence[Turn]) -> list[float]:
        assert self.revealed, "only a RevealingQuestions shows the references"
        rewards, rows = self.revealed
        submissions = [
            Submission(rows[id(request.view)], said, turn.token_ids, turn.agent, [said], said, turn.exchange)
            for request, turn in zip(requests, turns, strict=True)
            for said in [turn.completion.text]
        ]
        return np.nan_to_num(rewards.score(submissions)[:, 0]).tolist()

    def _asks_again(self, requests: Sequence[AgentRequest]) -> bool:
        return not isinstance(self.baseline, Direct) or super()._asks_again(requests)

    def _confer(self, tables: Tables) -> list[list[Turn]]:
        return one_shot(lambda requests: self.baseline.answer(self, requests), tables)


@dataclass
class RevealingQuestions(DatasetTask):
    """The one way by which a reference reaches a baseline. Only an oracle is given this task."""

    def scenes(self, team: Any, episodes: Sequence[Episode], seeds: Sequence[int]) -> Iterator[dict[int, Scene]]:
        for scenes in super().scenes(team, episodes, seeds):
            rows = {id(view): episodes[i].row for i, scene in scenes.items() for view in scene.views.values()}
            team.revealed = self.rewards, rows
            yield scenes
