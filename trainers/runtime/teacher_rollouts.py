"""A teacher plays the training rows, and its best rollout of each is kept to learn from."""

import logging
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from statistics import fmean
from typing import Any

from tqdm.auto import tqdm

from dice.data.stream import Row
from dice.engine.journalled import JournalledEngine, ReplyJournal
from dice.engine.local import LocalEngine
from dice.engine.records import Engine
from dice.engine.remote.server import ServerEngine
from dice.engine.settings import Server
from dice.errors import UserError
from dice.reports.supervised import describe_teacher
from dice.runs.folder import RunFolder
from dice.runs.storage import FORMAT_VERSION, as_plain, to_json, write_text
from dice.seeds import derive_seed
from dice.team.call_records import rollout_record
from dice.team.episode import Episode, Usage
from dice.team.prompts import with_other_role
from dice.team.rollout import forgiving, roll_out
from dice.team.settings import TeamSampling
from dice.team.tasks.base import Task
from dice.team.tasks.failures import FailureWatch, failure_of
from dice.team.team import Team
from dice.trainers.runtime.teacher import teacher_policy, teacher_team
from dice.trainers.sft_config import SFTConfig

logger = logging.getLogger(__name__)

Record = dict[str, Any]

_ROWS_AT_ONCE = 256


def learn_from_teacher(team: Team, task: Task, rows: Sequence[Row], args: SFTConfig, folder: RunFolder) -> Record:
    """Write the rollouts to learn from to the `folder`. Returns what the teacher did, for the run's result."""
    journal = ReplyJournal(folder.teacher_calls)
    play = _Play(_journalled(team, args, journal), team, task, rows, args.disable_tqdm)
    try:
        play.rows(range(len(rows)), 0, play.teacher.sampling_at(None))
        first = [reward for reward in play.rewards.values() if not math.isnan(reward)]
        for attempt in range(1, args.num_generations):
            play.rows(_worth_another_try(play, args.min_reward), attempt, play.teacher.settings.sampling)
    except BaseException:
        logger.warning("The teacher's replies so far are in %s. Go on with resume=true.", folder.teacher_calls)
        raise
    kept = _good_rollouts(play, args.min_reward)
    lines = (to_json({"format_version": FORMAT_VERSION, **each}, default=as_plain) + "\n" for each in kept)
    write_text(folder.teacher_rollouts, "".join(lines))
    figures = {"rows": len(rows), "kept": len(kept), "reward": fmean(first) if first else None, **play.totals}
    recalled = f" The journal had {journal.recalled:,} of its replies already." * bool(journal.recalled)
    logger.info("%s%s", describe_teacher(figures), recalled)
    return figures


def _journalled(team: Team, args: SFTConfig, journal: ReplyJournal) -> Team:
    policy = teacher_policy(team, args)
    adapters = policy.fingerprint() if policy.saved else None

    engines: dict[Any, Engine] = {}  # one for each, since the scheduler batches by engine

    class Teacher(Team):
        def sampler_of(self, model: str | Server | None) -> Engine:
            engine: Any = super().sampler_of(model)
            if engine not in engines:
                engines[engine] = JournalledEngine(engine, to_json([_identity(engine), adapters]), journal)
            return engines[engine]

    return teacher_team(team, args, Teacher)


def _identity(engine: LocalEngine | ServerEngine) -> list[Any]:
    if isinstance(engine, ServerEngine):
        return engine.server.identity
    return [engine.origin.identity(), engine.settings.chat_template_kwargs]


class _Play:
    """Keeps each row's best rollout, by the row's number."""

    def __init__(self, teacher: Team, student: Team, task: Task, rows: Sequence[Row], is_quiet: bool):
        self.teacher, self._task, self._rows, self._is_quiet = teacher, task, rows, is_quiet
        self._roles = {
            own.name: (own.role, agent.role) for own, agent in zip(teacher.agents, student.agents, strict=True)
        }
        self._seeds, self._watch = list(_seeds_of(rows)), FailureWatch(is_patient=True)
        self.best: dict[int, Record] = {}
        self.rewards: dict[int, float] = {}  # NaN for a rollout that no reward judged
        self.lowest = math.inf
        self.totals = Counter[str](rollouts=0, prompt_tokens=0, completion_tokens=0)

    @property
    def unanswered(self) -> list[int]:
        return [number for number in range(len(self._rows)) if number not in self.best]

    def rows(self, numbers: Sequence[int], attempt: int, sampling: TeamSampling) -> None:
        left, title = iter(numbers), f"The teacher, try {attempt + 1}"
        with tqdm(desc=title, total=len(numbers), disable=self._is_quiet or not numbers) as bar:
            while chunk := list(islice(left, _ROWS_AT_ONCE)):
                rows, seeds = [self._rows[i] for i in chunk], [derive_seed(self._seeds[i], attempt) for i in chunk]
                episodes = roll_out(forgiving(self.teacher), self._task, rows, [1] * len(rows), seeds, sampling)
                if attempt == 0:  # later tries are of the hard rows alone
                    self._watch.note(list(map(failure_of, episodes)))
                for number, episode in zip(chunk, episodes, strict=True):
                    self._note(number, episode)
                bar.update(len(chunk))

    def _note(self, number: int, episode: Episode) -> None:
        usage = Usage.of(episode.steps)
        self.totals.update(rollouts=1, prompt_tokens=usage.prompt_tokens, completion_tokens=usage.completion_tokens)
        if failure_of(episode):
            return
        self.lowest = min(self.lowest, episode.reward)  # which a NaN leaves as it is
        if number in self.best and not episode.reward > self.rewards[number]:
            return
        for call in episode.calls:
            call.request = replace(call.request, prompt=with_other_role(call.prompt, *self._roles[call.agent]))
        self.best[number], self.rewards[number] = rollout_record(episode), episode.reward


def _seeds_of(rows: Sequence[Row]) -> Iterator[int]:
    """They come of the row alone, so that another seed, or more rows, still find its replies in the journal."""
    seen = Counter[str]()
    for row in rows:
        seen[text := to_json(dict(row), default=as_plain)] += 1
        yield derive_seed("teacher", text, seen[text])


def _worth_another_try(play: _Play, min_reward: float | None) -> list[int]:
    """The rows that fell short of `min_reward`, or else of the best reward so far, or that earned nothing."""
    scored = {number: reward for number, reward in play.rewards.items() if not math.isnan(reward)}
    goal = max(scored.values(), default=0.0) if min_reward is None else min_reward
    has_earned = min_reward is not None or goal > 0 or play.lowest < goal
    return sorted(
        [*play.unanswered, *(number for number, reward in scored.items() if reward < goal or not has_earned)]
    )


def _good_rollouts(play: _Play, min_reward: float | None) -> list[Record]:
    """Without a `min_reward`, a rollout is bad if none was worse and some were better."""
    scored = [reward for reward in play.rewards.values() if not math.isnan(reward)]
    highest, best = max(scored, default=math.nan), [play.best[number] for number in sorted(play.best)]
    if not best:
        raise UserError("Every rollout of the teacher failed, so there is nothing to learn from.")
    if min_reward is not None:
        if not highest >= min_reward:
            raise UserError(
                f"No rollout of the teacher reached min_reward={min_reward:g}. Its best was {highest:g}."
            )
        return [each for each in best if each["reward"] >= min_reward]
    if play.lowest < highest:
        return [
            {**each, "calls": [call for call in each["calls"] if not call["reward"] <= play.lowest]}
            for each in best
            if each["reward"] > play.lowest
        ]
    if highest <= 0:
        raise UserError(
            f"Every rollout of the teacher earned {highest:g}. Check the reward and the teacher, and that "
            f"max_completion_length leaves it room. If that is a good reward, set min_reward={highest:g}."
        )
    return best
