"""A judge as a training reward: it compares the rollouts of one prompt with each other."""

import logging
import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import combinations
from random import Random
from statistics import fmean
from typing import Any

from dice.engine.connect import connect
from dice.engine.settings import Server
from dice.errors import UserError
from dice.policies.policy import Answer
from dice.seeds import derive_seed
from dice.selection.judges.duel import Duel, Judge, Progress, Verdict
from dice.selection.judges.functions import RewardJudge, RuleJudge
from dice.selection.judges.llm import ModelJudge, ModelJudgeSettings
from dice.tasks.rewards import Rewards, Submission
from dice.tasks.user_code import Code, import_callable

logger = logging.getLogger(__name__)

_PEOPLE = ("terminal", "browser")


class JudgeReward:
    """A reward that needs no labels: an answer's share of wins against the other answers to its prompt.

    Training learns the judge's faults too, so first measure it with `dice audit-judge`.

    The answers of all agents in all rollouts of a prompt are placed in a random ring, and each meets its nearest
    neighbours. A tie counts as half a win, and equal texts tie unseen. The judge reads an agent's last reply, and
    not its tool calls. Each process loads its own copy of a local model, and a person can judge for only one.

    Args:
        judge: As in `select`: a function of `first` and `second` or its name; `{"model": ...}` with any other
            settings of a model judge; `terminal` or `browser` for a person; or `reward`, to rank by `reward_funcs`.
        opponents: How many of the other answers each one meets. It is rounded up to an even number.
        reward_funcs: The rewards of the judge `reward`, which are added up.
    """

    __name__ = "judge"
    ranks_groups = True

    def __init__(
        self,
        judge: Code | dict[str, Any] | ModelJudgeSettings | Server,
        opponents: int = 4,
        reward_funcs: Sequence[Callable[..., Any]] = (),
    ):
        if not isinstance(opponents, int) or opponents < 1:
            raise UserError(f"Each answer needs at least one opponent, not {opponents!r}.")
        judge = {"model": judge} if isinstance(judge, Server) else judge
        self.judge, self.opponents = ModelJudgeSettings(**judge) if isinstance(judge, dict) else judge, opponents
        self._rewards = Rewards(reward_funcs) if judge == "reward" else None
        self._rule, self._duels = None, 0
        if judge in _PEOPLE and int(os.environ.get("WORLD_SIZE", "1")) > 1:
            raise UserError("A person can judge for one process only. Train on one, or choose another judge.")
        if not (isinstance(self.judge, ModelJudgeSettings) or judge in (*_PEOPLE, "reward")):
            if not callable(judge) and ":" not in str(judge):
                raise UserError(
                    f"Unknown judge '{judge}'. Use reward, terminal, browser, file.py:name, or a `model`."
                )
            self._rule = RuleJudge(import_callable(self.judge, "judge"))

    def __call__(
        self, submissions: Sequence[Submission], log_metric: Callable[[str, float], None]
    ) -> list[float | None]:
        """None for a prompt with one rollout, which has nothing to be ranked against."""
        answers = [Answer(each.text) for each in submissions]
        # Equal answers share their results, and tie with each other unseen.
        keys = [each.text if self._rewards is None else place for place, each in enumerate(submissions)]
        groups, duels, meetings = _groups(submissions), dict[Any, Duel](), []
        for number, group in enumerate(groups):
            # Seeded by the group alone, so that it matters neither where nor with which others it is scored.
            chance = Random(derive_seed(*(submissions[place].text for place in group)))
            for first, second in _pairs(group, self.opponents, chance):
                pair = number, keys[first], keys[second]
                if (turned := (number, keys[second], keys[first])) in duels:
                    pair = turned
                elif pair != turned and pair not in duels:
                    duels[pair] = Duel(self._duels, submissions[first].row, answers[first], answers[second])
                    self._duels += 1
                meetings.append(pair)
        verdicts = self._verdicts(list(duels.values()), submissions, answers) if duels else []
        scores = {pair: verdict.score for pair, verdict in zip(duels, verdicts, strict=True)}
        for score in scores.values():
            log_metric("judge/ties", score == 0.5)

        results = defaultdict(list)
        for pair in meetings:
            results[pair[0], pair[1]].append(scores.get(pair, 0.5))
            results[pair[0], pair[2]].append(1 - scores.get(pair, 0.5))
        shares = {place: fmean(results[n, keys[place]]) for n, group in enumerate(groups) for place in group}
        return [shares.get(place) for place in range(len(submissions))]

    def _verdicts(
        self, duels: Sequence[Duel], submissions: Sequence[Submission], answers: Sequence[Answer]
    ) -> list[Verdict]:
        if self._rewards is None:
            return list((self._rule or self._lasting).verdicts(duels, Progress(self._duels, 0.0)))
        judge = RewardJudge(None)
        judge.remember(answers, self._rewards.total(self._rewards.score(submissions)).tolist())
        self._rewards.take_logged()
        return judge.look(duels)

    @cached_property
    def _lasting(self) -> Judge:
        """It is loaded once there is something to judge, and so after the trainer has chosen its device."""
        from dice.selection.judges.terminal import TerminalJudge
        from dice.selection.judges.web import BrowserJudge

        if not isinstance(self.judge, ModelJudgeSettings):
            return TerminalJudge() if self.judge == "terminal" else BrowserJudge(0)
        if os.environ.get("RANK", "0") == "0":
            logger.warning("Training will learn the judge's faults too. Measure them with `dice audit-judge`.")
        return ModelJudge(self.judge, connect(self.judge.model, settings=self.judge.engine_settings))


def _groups(submissions: Sequence[Submission]) -> list[list[int]]:
    """The places of each prompt's answers. If no agent answered twice, the prompt had one rollout."""
    groups = defaultdict(list)
    for place, each in enumerate(submissions):
        groups[repr(each.row) if each.group is None else (each.group, repr(each.row["prompt"]))].append(place)
    return [group for group in groups.values() if len({submissions[place].agent for place in group}) < len(group)]


def _pairs(group: Sequence[int], opponents: int, chance: Random) -> list[tuple[int, int]]:
    """Neighbours in a random ring, so that all meet equally many. Chance decides who is shown first."""
    ring, reach = chance.sample(group, len(group)), (opponents + 1) // 2
    near = [
        (ring[i], ring[j]) for i, j in combinations(range(len(ring)), 2) if min(j - i, len(ring) + i - j) <= reach
    ]
    return [(one, other) if chance.random() < 0.5 else (other, one) for one, other in near]
