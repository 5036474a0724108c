"""A program as a task: its rollouts run side by side, and each becomes an episode of one step."""

import asyncio
import logging
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from statistics import fmean
from typing import Any

from dice.chat.loopback import loopback, rollouts_that_fit
from dice.data.template import fields_of, prompt_from
from dice.engine.decoding.text import flatten
from dice.engine.scheduler import Caller, Scheduler, scheduling
from dice.errors import PromptTooLongError, UserError, about
from dice.seeds import derive_seed
from dice.tasks.programs import Command, ProgramLike, load_program
from dice.tasks.rewards import Rewards, Submission
from dice.team.call_records import records_for_rewards
from dice.team.episode import Call, Episode, Step, Turn
from dice.team.roster import Roster
from dice.team.settings import TeamSampling, TeamSettings
from dice.team.tasks.base import Task
from dice.team.tasks.failures import CACHED, NO_CALLS, FailureWatch, failure_of
from dice.team.tasks.program_process import PlainLine, processes_that_fit
from dice.team.tasks.program_result import ProgramResult, read_result
from dice.team.tasks.program_run import ProgramRun

logger = logging.getLogger(__name__)

MakeRun = Callable[[int, Caller], ProgramRun]  # takes the number of an episode

_ROWS_REMEMBERED = 100_000
_AS_JSON = 'Print an answer as JSON, such as {"answer": "42"}, and a reward as {"reward": 1}.'


class ProgramTask(Task):
    """`rewards` score the answer of a program that gives no reward. Without them those stay unscored.

    It stops a run in which most rollouts fail, unless the caller `judges_failures`.
    """

    has_fixed_batches = False

    def __init__(self, program: ProgramLike, rewards: Rewards | None = None, judges_failures: bool = False):
        self.program, self.rewards = load_program(program), rewards
        self.watch = None if judges_failures else FailureWatch()
        self.gives_rewards = False  # whether the program has returned any of its own
        self._called_on: set[int] = set()  # the rows on which it has made calls
        self._printed: dict[str, Any] = {}  # a command's first last line of each kind that may be an answer

    def play(self, team: Roster, episodes: Sequence[Episode], seeds: Sequence[int], sampling: TeamSampling) -> None:
        attempts, own_seeds = Counter[int](), []
        for episode, seed in zip(episodes, seeds, strict=True):
            episode.row, episode.is_program = with_prompt(episode.row, team.settings), True
            attempts[episode.group] += 1
            own_seeds.append(derive_seed(seed, attempts[episode.group]))
        self.run(team, episodes, lambda number, caller: ProgramRun(team, caller, sampling, own_seeds[number]))
        self._name_caches(episodes)
        if self.watch:
            self.watch.note(list(map(failure_of, episodes)))

    def run(self, team: Roster, episodes: Sequence[Episode], make_run: MakeRun, at_once: int | None = None) -> None:
        """Run the program once for each of the `episodes`, and score them."""
        fitting = min(rollouts_that_fit(), processes_that_fit()) if self._is_command else rollouts_that_fit()
        count = min(team.settings.max_concurrent_rollouts or fitting, at_once or len(episodes))
        with scheduling() as caller:
            pending = self._run_all(caller.scheduler, [episode.row for episode in episodes], make_run, count)
            running = asyncio.run_coroutine_threadsafe(pending, loopback().loop)
            try:
                runs = caller.wait(running)
            finally:
                running.cancel()
        if self._is_command:
            self._check_last_lines(runs)
        self._score(team, episodes, runs)

    @property
    def _is_command(self) -> bool:
        return isinstance(self.program, Command)

    def _check_last_lines(self, runs: Sequence[ProgramRun]) -> None:
        """A command that prints its answers bare would be paid 42 for the answer 42."""
        had_number = "number" in self._printed
        for returned in (run.returned for run in runs):
            if isinstance(returned, PlainLine | int | float) and returned != "":
                self._printed.setdefault("text" if isinstance(returned, str) else "number", returned)
        if (number := self._printed.get("number")) is None:
            return
        if text := self._printed.get("text"):
            raise UserError(
                f"The command's last line is now a text, such as {text[:80]!r}, and now a number, such as "
                f"{number}, which may be an answer or a reward. {_AS_JSON}"
            )
        if not had_number:
            logger.warning(
                "The command printed a bare number, %s, which is taken as its reward. %s", number, _AS_JSON
            )

    def _name_caches(self, episodes: Sequence[Episode]) -> None:
        """A row that led to calls once, and then to none, was most likely answered from a cache."""
        keys = [hash(repr(episode.row)) for episode in episodes]
        if len(self._called_on) < _ROWS_REMEMBERED:
            self._called_on |= {key for key, episode in zip(keys, episodes, strict=True) if episode.calls}
        for key, episode in zip(keys, episodes, strict=True):
            if episode.failure == NO_CALLS and key in self._called_on:
                episode.failure = CACHED

    async def _run_all(
        self, scheduler: Scheduler, rows: Sequence[Mapping[str, Any]], make_run: MakeRun, at_once: int
    ) -> list[ProgramRun]:
        numbers, runs = iter(range(len(rows))), {}

        async def run_in_turn() -> None:
            for number in numbers:
                run = runs[number] = make_run(number, Caller(scheduler, number))
                await run.play(self.program, rows[number])
                if run.fault:  # no program is to blame, and a reward that it made of this would teach nonsense
                    raise run.fault

        workers = [asyncio.create_task(run_in_turn()) for _ in range(at_once)]
        try:
            await asyncio.gather(*workers)
        finally:
            for worker in workers:
                worker.cancel()
        return [runs[number] for number in range(len(rows))]

    def _score(self, team: Roster, episodes: Sequence[Episode], runs: Sequence[ProgramRun]) -> None:
        names, answered = [agent.name for agent in team.agents], []
        results: list[tuple[Episode, ProgramResult]] = []
        for episode, run in zip(episodes, runs, strict=True):
            episode.calls = run.calls
            step = Step("", _turn_per_agent(names, run.calls), context=_opening(episode))
            episode.steps, episode.failure = [step], run.failure
            if run.failure and isinstance(run.refusal, PromptTooLongError):
                episode.overflow = str(run.refusal)
            if not (run.failure or run.calls):
                episode.failure = NO_CALLS
            elif not run.failure:
                try:
                    results.append((episode, read_result(run.returned, names, {call.id for call in run.calls})))
                except UserError as error:
                    episode.failure = f"The program returned {repr(run.returned)[:80]}. {error}"

        for episode, result in results:
            episode.steps[0].outcome, episode.metrics = result.answer or "", result.metrics
            if result.rewards is None and result.answer is not None:
                answered.append(episode)
            else:
                _reward(episode.steps[0], result.rewards or dict.fromkeys(names, math.nan))
                self.gives_rewards = True
        self._score_answers(answered, names)
        for episode, result in results:
            if result.calls is not None:
                _reward_calls(episode, result.calls)

        # A failure must never look better than an answer. Training leaves it out; see `Episode.assign_credit`.
        least = min([0.0, *(e.reward for e in episodes if not (e.failure or math.isnan(e.reward)))])
        for episode in episodes:
            if episode.failure:
                _reward(episode.steps[0], dict.fromkeys(names, least))
                episode.steps[0].rewards = dict.fromkeys(answered[0].steps[0].rewards if answered else (), least)

    def _score_answers(self, episodes: Sequence[Episode], names: Sequence[str]) -> None:
        if self.rewards is None or not episodes:
            for episode in episodes:
                _reward(episode.steps[0], dict.fromkeys(names, math.nan))
            return
        with about("The program returned text, which is for the reward functions"):
            self.rewards.check_columns(list(episodes[0].row))
        table = self.rewards.score(list(map(_submission, episodes)))
        for episode, scores, total in zip(
            episodes, table.tolist(), self.rewards.total(table).tolist(), strict=True
        ):
            _reward(episode.steps[0], dict.fromkeys(names, total))
            episode.steps[0].rewards = dict(zip(self.rewards.names, scores, strict=True))


def with_prompt(row: Mapping[str, Any], settings: TeamSettings) -> Mapping[str, Any]:
    """A row with a `prompt` is ready as it is, if it lacks the template's columns."""
    template = settings.prompt_template
    if not template or ("prompt" in row and any(name.partition(".")[0] not in row for name in fields_of(template))):
        return row
    return {**row, "prompt": prompt_from(template, row)}


def _opening(episode: Episode) -> str:
    prompt = episode.row.get("prompt") or next((call.prompt for call in episode.calls), "")
    return flatten(prompt) if isinstance(prompt, str | list) else str(prompt)


def _turn_per_agent(names: Sequence[str], calls: Sequence[Call]) -> list[Turn]:
    """Their order must not depend on timing."""
    ordered = sorted(calls, key=lambda call: (len(flatten(call.prompt)), call.request.seed))
    by_agent = ([call for call in ordered if call.agent == name] for name in names)
    return [Turn(own, own[-1].prompt) for own in by_agent if own]


def split_turns(episode: Episode) -> None:
    """Make each call a turn, so that it can have a credit of its own."""
    [step] = episode.steps
    step.turns = [Turn([call], call.prompt, place=call.place) for turn in step.turns for call in turn.calls]


def _reward_calls(episode: Episode, rewards: Mapping[str, float]) -> None:
    """A call's own reward takes the place of its agent's. Where nothing else is known, it also stands for that."""
    split_turns(episode)
    [step], judged = episode.steps, []
    for call in (turn.calls[0] for turn in step.turns):
        if call.id in rewards:
            call.reward, call.has_own_reward = rewards[call.id], True
            judged += [] if math.isnan(call.reward) else [call]
    for agent, reward in step.agent_rewards.items():
        if math.isnan(reward) and (own := [call.reward for call in judged if call.agent == agent]):
            step.agent_rewards[agent] = fmean(own)
    if math.isnan(step.reward) and judged:
        step.reward = fmean(call.reward for call in judged)


def _reward(step: Step, rewards: dict[str, float]) -> None:
    given = [reward for reward in rewards.values() if not math.isnan(reward)]
    step.agent_rewards, step.reward = rewards, fmean(given) if len(set(given)) > 1 else min(given, default=math.nan)
    for turn in step.turns:
        turn.reward = rewards[turn.agent]


def _submission(episode: Episode) -> Submission:
    [step], said = episode.steps, [call.completion for call in episode.calls]
    tokens = next((each.span.tokens for each in said if step.outcome in (each.text, each.parts[1])), ())
    row = {**episode.row, "prompt": episode.row.get("prompt") or step.context}
    texts = [turn.completion.text for turn in step.turns]
    calls = partial(records_for_rewards, episode.calls)
    return Submission(row, step.outcome, tokens, None, texts, step.outcome, group=episode.group, calls=calls)
