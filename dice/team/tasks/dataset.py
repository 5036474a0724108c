"""A dataset with reward functions, as a task of one step."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np

from dice.tasks.answers import grouping_for
from dice.tasks.rewards import Rewards, Submission
from dice.team.aggregation import concatenation
from dice.team.call_records import records_for_rewards
from dice.team.episode import Episode, Step
from dice.team.prompts import Scene, scene_of, task_of
from dice.team.roster import Roster
from dice.team.settings import TeamSettings
from dice.team.tasks.base import SceneTask


@dataclass
class DatasetTask(SceneTask):
    rewards: Rewards
    pays_as_one: bool = False  # every agent gets the team's reward, not that of its own answer

    is_one_step = has_ready_prompts = True

    @property
    def can_rescore(self) -> bool:
        """Whether answers may be scored again, in other company, and mean the same."""
        return not any(self.rewards.ranking)

    def check(self, row: Mapping[str, Any], settings: TeamSettings, try_rewards: bool = False) -> None:
        scene = scene_of(row, settings)
        self.rewards.check_columns(list(row))
        if try_rewards:  # on two made-up rollouts
            agents = settings.members
            text = (scene.views[agents[0].name].choices or ["0"])[0]
            asked, said = {**row, "prompt": task_of(row, settings)}, [text] * len(agents)
            self.rewards.score([Submission(asked, text, [0], agent.name, said, text) for agent in agents * 2])
            self.rewards.logged.clear()

    def scenes(self, team: Roster, episodes: Sequence[Episode], seeds: Sequence[int]) -> Iterator[dict[int, Scene]]:
        rows, grader = {episode.group: episode.row for episode in episodes}, self.rewards.funcs[0]
        by_group = {group: scene_of(row, team.settings, grouping_for(row, grader)) for group, row in rows.items()}
        for episode in episodes:
            episode.row = {**episode.row, "prompt": by_group[episode.group].task}
        yield {index: by_group[episode.group] for index, episode in enumerate(episodes)}
        self.score(team, [(episode.row, episode.steps[0]) for episode in episodes], [e.group for e in episodes])

    def score(
        self, team: Roster, answered: Sequence[tuple[Mapping[str, Any], Step]], groups: Sequence[int] = ()
    ) -> None:
        """The team gets its answer's reward, or the mean if that is made of parts."""
        rewards, is_in_parts = self.rewards, team.aggregate is concatenation
        submissions = [
            _submissions(row, step, group, is_in_parts) for (row, step), group in zip_longest(answered, groups)
        ]
        flat = [submission for each in submissions for submission in each]
        table = rewards.score(flat)  # [submissions, functions]
        starts = np.cumsum([0, *map(len, submissions)])[:-1]
        counted = ~np.isnan(table) & np.array([is_in_parts or s.text == s.team_answer for s in flat], bool)[:, None]
        with np.errstate(invalid="ignore"):
            means = np.add.reduceat(np.where(counted, table, 0), starts) / np.add.reduceat(counted, starts)
        own, totals = rewards.total(table).tolist(), rewards.total(means).tolist()
        for (_, step), start, mean, total in zip(answered, starts, means.tolist(), totals, strict=True):
            step.reward, step.rewards = total, dict(zip(rewards.names, mean, strict=True))
            for index, turn in enumerate(step.turns, start):
                turn.reward = step.agent_rewards[turn.agent] = total if self.pays_as_one else own[index]

    pay = score  # its released name


def _submissions(row: Mapping[str, Any], step: Step, group: int | None, is_in_parts: bool) -> list[Submission]:
    texts = [turn.completion.text for turn in step.turns]
    calls = partial(records_for_rewards, [call for turn in step.turns for call in turn.calls])
    submissions = [
        Submission(
            {**row, "prompt": turn.workspace.prompt} if turn.workspace else row,
            turn.completion.text,
            turn.token_ids,
            turn.agent,
            texts,
            step.outcome,
            turn.exchange,
            group,
            turn.workspace and turn.workspace.instance,
            calls,
        )
        for turn in step.turns
    ]
    if not is_in_parts and step.outcome not in texts:
        submissions.append(Submission(row, step.outcome, (), None, texts, step.outcome, group=group, calls=calls))
    return submissions
