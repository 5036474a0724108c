"""`rollout_lag`: the next step's rollouts are played in a thread, while this step's are learned from.

That thread only plays. It uses no collective and no model of this process. The main thread waits for it before it
plays, scores or changes the server's adapters itself, so what a run does never depends on which is faster.

The first step, the judgement of the last update and DAPO's replacements never lag. An error in the thread is raised
in the step that its rollouts were for, so the step before it ends and is saved first.
"""

import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any, NoReturn, TypeVar

from dice.engine.group import EngineGroup
from dice.engine.lanes import settle
from dice.engine.remote.vllm import VLLMEngine
from dice.engine.remote.vllm_launch import shared_gpus
from dice.engine.reward_model import RewardModel
from dice.engine.scheduler import Caller, Scheduler
from dice.engine.settings import VLLMLaunch
from dice.errors import ServerError, UserError
from dice.selection.judges.reward import JudgeReward
from dice.team.episode import Episode
from dice.team.rollout import forgiving
from dice.team.roster import Roster
from dice.team.tasks.base import Task
from dice.trainers.components.snapshot import Snapshot, copy_of
from dice.trainers.runtime.draw import Draw, Plan
from dice.trainers.runtime.served import ServedRollouts

logger = logging.getLogger(__name__)

Value = TypeVar("Value")

_PATIENCE = 30  # seconds for a reward or an environment to return, once training has ended
_NEEDS_MODEL = (
    "These rollouts need the trainer's own model, so they cannot run during its update. From here on, the run goes "
    "on without rollout_lag."
)


class Overlap:
    """It holds at most one draw, which is under way or has ended."""

    def __init__(self, served: ServedRollouts, task: Task, adapters: EngineGroup):
        _check(served, task)
        self.served, self.task, self.adapters = served, task, adapters
        self.earlier: Snapshot = {}  # the weights that played the draw which was last taken
        self._flight: _Flight | None = None
        self._weights: Snapshot = {}
        self._planned: dict[int, Plan] = {}
        self._has_warned = False

    @contextmanager
    def running(self) -> Iterator[None]:
        try:
            yield
        finally:
            self._planned = {}
            self.drop(_PATIENCE)

    def plan_of(self, step: int, make: Callable[[], Plan]) -> Plan:
        """A step is planned once, since a subclass's plan may be random or keep a count."""
        if step not in self._planned:
            self._planned = {step: make()}
        return self._planned[step]

    def start(self, draw: Draw) -> None:
        """Call it while the team samples from the server, once the present step has all of its rollouts."""
        if self._flight:
            raise UserError(
                "With rollout_lag, `collect_rollouts` must pass the plan that it is given, unchanged, to its "
                "parent's, as those rollouts have been played already. Change the plan in `plan_rollouts`."
            )
        if not (engine := self.served.engine):
            return
        if not engine.needed_local:
            self._weights = copy_of(self.adapters.weights())
            self._flight = _Flight(draw, _without_model(self.served.team, engine), self.task, engine)
        elif not self._has_warned:
            self._has_warned = True
            logger.warning(_NEEDS_MODEL)

    def finish(self) -> None:
        """Wait for the draw to end. Its episodes, or its error, are kept for the step that they belong to."""
        if self._flight:
            self._flight.ended.wait()

    def take(self, plan: Plan, step: int) -> tuple[Draw, list[Episode]] | None:
        """The rollouts of this plan, if they were played ahead."""
        flight = self._flight
        if not flight or (flight.draw.plan, flight.draw.step) != (plan, step):
            return None
        self.finish()
        self._flight = None
        if flight.needed_local:
            return None
        self.earlier = self._weights
        return flight.draw, flight.episodes()

    def drop(self, timeout: float | None = None) -> None:
        """Stop the draw. A reward or an environment that is running has to return first."""
        if flight := self._flight:
            settle(flight.given_up, None)
            flight.ended.wait(timeout)
            self._flight = None


class _Flight:
    """A draw in a thread of its own, by the adapters of the step before the one that it is for."""

    def __init__(self, draw: Draw, team: Roster, task: Task, engine: VLLMEngine):
        self.draw, self._team, self._task, self._engine = draw, team, task, engine
        self.ended, self.needed_local = threading.Event(), False
        self.given_up: Future[None] = Future()
        self._result: Future[list[Episode]] = Future()
        self._logged: tuple[Any, Any] = {}, []
        rewards = task.rewards
        self._state: Any = rewards.trainer_state if rewards else None
        if rewards:  # they see the step that they score, whenever the trainer's count moves on
            rewards.trainer_state = replace(rewards.trainer_state, global_step=draw.step)
        engine.may_use_local = False
        threading.Thread(target=self._run, name="dice-rollouts", daemon=True).start()

    def episodes(self) -> list[Episode]:
        """Also gives back to the rewards what they logged for these."""
        episodes = self._result.result()
        if rewards := self._task.rewards:
            rewards.logged, rewards.table = self._logged
        for call in (call for episode in episodes for call in episode.calls):
            call.version = self.draw.step - 1
        return episodes

    def _run(self) -> None:
        caller = _Droppable(self.given_up)
        try:
            with caller.asking():
                self._result.set_result(self.draw.play(self._team, self._task, self._team.settings.sampling))
        except BaseException as error:
            settle(self._result, error)
        finally:
            caller.leave()
            caller.scheduler.close()
            if rewards := self._task.rewards:
                self._logged, rewards.trainer_state = (rewards.logged, rewards.table), self._state
                rewards.take_logged()
            self.needed_local, self._engine.may_use_local = self._engine.needed_local, True
            self.ended.set()


def _without_model(team: Roster, engine: VLLMEngine) -> Roster:
    """The same team, in which whatever reaches for the trainer's model fails before it has touched it."""
    other, base = forgiving(team), copy(team.engine)
    vars(base)["network"], other.base = _BusyNetwork(engine), base
    return other


class _BusyNetwork:
    def __init__(self, engine: VLLMEngine):
        self._engine, self.adapters = engine, engine.local.network.adapters  # a team looks up their names

    def __getattr__(self, name: str) -> NoReturn:
        self._engine.needed_local = True
        raise ServerError("The trainer's model is being updated.")


class _Droppable(Caller):
    """Once it is given up, its waits raise, and the task clears up as it does after Ctrl-C."""

    def __init__(self, given_up: Future[None]):
        super().__init__(Scheduler())
        self._given_up = given_up

    def wait(self, future: Future[Value]) -> Value:
        either: Future[None] = Future()
        for each in (future, self._given_up):
            each.add_done_callback(lambda _: settle(either, None))
        self.scheduler.wait(either)
        if self._given_up.done():
            raise CancelledError
        return future.result()


def _check(served: ServedRollouts, task: Task) -> None:
    devices = served.distributed.gather(served.team.engine.network.device)
    if isinstance(served.server, VLLMLaunch) and (shared := shared_gpus(served.server, devices)):
        raise UserError(
            f"rollout_lag needs vLLM on GPUs of its own, but the trainer runs on GPU {min(shared)} too."
        )
    for func in task.rewards.funcs if task.rewards else ():
        is_local_judge = isinstance(func, JudgeReward) and isinstance(getattr(func.judge, "model", None), str)
        if is_local_judge or isinstance(func, RewardModel):
            raise UserError(
                f"With rollout_lag, the reward '{func.__name__}' would run its model on the trainer's device "
                "during the update. Put that model on a server, or set rollout_lag=0."
            )
