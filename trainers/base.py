"""What every trainer does around its step: set-up, callbacks, evaluation, checkpoints and the run folder."""

import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from copy import deepcopy
from dataclasses import asdict
from inspect import Signature, signature
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from accelerate.utils import set_seed
from torch import nn
from transformers import PreTrainedTokenizerBase, TrainerCallback, TrainerControl, TrainerState
from transformers.trainer_callback import CallbackHandler
from transformers.trainer_utils import TrainOutput

from dice.data.stream import RowStream
from dice.engine.local import LocalEngine
from dice.engine.model.precision import is_on_mps
from dice.engine.settings import Server
from dice.errors import UserError, first_line
from dice.evaluation.metrics import observe, pooled_means
from dice.evaluation.stability import in_words
from dice.reports import write_report
from dice.runs.folder import RunFolder
from dice.runs.storage import remove, write_record
from dice.seeds import derive_seed
from dice.tasks.environment import EnvironmentFactory
from dice.tasks.programs import ProgramLike
from dice.tasks.rewards import RewardFunc
from dice.team.aggregation import Aggregation
from dice.team.episode import Episode
from dice.team.rollout import forgiving
from dice.team.row_shape import RowShape
from dice.team.storage.card import write_card
from dice.team.storage.files import name_once_stored, store_model
from dice.team.tasks.base import Task
from dice.team.tasks.dataset import DatasetTask
from dice.team.tasks.environment import EnvironmentTask
from dice.team.tasks.failures import FailureWatch, failure_of
from dice.team.team import Team
from dice.trainers.base_config import TrainingConfig
from dice.trainers.components import best_checkpoint
from dice.trainers.components.learning_signal import SignalWatch
from dice.trainers.components.optimization import Optimizers, UpdateCount
from dice.trainers.components.outliers import OutlierLimit
from dice.trainers.components.recombination import Recombination
from dice.trainers.components.snapshot import Snapshot
from dice.trainers.components.stability import is_due, next_floor, read_stability
from dice.trainers.runtime.assembly import check_same_models, inherit_settings, make_task, make_team
from dice.trainers.runtime.callbacks import CallbackArguments, standard_callbacks
from dice.trainers.runtime.checkpoints import Checkpoint, read_checkpoint, say_what_is_saved, write_checkpoint
from dice.trainers.runtime.distributed import Distributed
from dice.trainers.runtime.draw import Draw
from dice.trainers.runtime.draw import Plan as Plan
from dice.trainers.runtime.preflight import check_lengths, first_row, laid_out
from dice.trainers.runtime.rollout_log import RolloutLog, count_usage, warn_of_idle_agents
from dice.trainers.runtime.scoring import Scored, score

logger = logging.getLogger(__name__)

Function = TypeVar("Function")
Rows = Iterable[Mapping[str, Any]]
Reward = RewardFunc | str | nn.Module


def with_arguments_of(parent: Callable[..., None]) -> Callable[[Function], Function]:
    """Lets `help` show a parent's arguments, for a method that adds keywords and passes the rest on."""

    def decorate(function: Any) -> Any:
        own = [p for p in signature(function).parameters.values() if p.kind == p.KEYWORD_ONLY]
        function.__signature__ = Signature([*signature(parent).parameters.values(), *own])
        return function

    return decorate


class TeamTrainer(ABC):
    """What every trainer takes.

    Args:
        model: A hub id, a folder or a loaded model; a PEFT adapter or a team to start from, loaded or by name; or
            for DICE-PC a `Server`.
        reward_funcs: Reward functions as TRL takes them, or reward models. Leave it out for an `environment`.
        args: The settings, as the trainer's `config_class`.
        train_dataset: A `Dataset`, an `IterableDataset` or a list of rows.
        eval_dataset: Rows on which the team is scored before and after training.
        processing_class: The tokenizer. By default it is the model's own.
        callbacks: Transformers' callbacks.
        aggregation: A function that makes the team's answer from a list of `Candidate`s.
        environment: A class or function that makes one `Environment` per episode.
        program: Your own agent program, as a function of a row and an OpenAI client, or as `{"command": [...]}`. It
            returns a final answer for `reward_funcs`, or rewards for the team, its agents or single calls
            (docs/guides/programs.md).
        tools: Functions that the agents may call.
        environment_factory: As in TRL: makes objects whose methods are tools
            (docs/guides/tasks.md#tools-with-a-state).
        optimizers: An optimizer and a scheduler, as in TRL. Each may be None, or a function that makes it.
    """

    config_class: ClassVar[type[TrainingConfig]]
    model: Any = None
    optimizer: Any = None
    lr_scheduler: Any = None

    def __init__(
        self,
        model: str | Path | nn.Module | Server | Team,
        reward_funcs: Reward | Sequence[Reward] | None = None,
        args: TrainingConfig | None = None,
        train_dataset: Rows | None = None,
        eval_dataset: Rows | None = None,
        processing_class: PreTrainedTokenizerBase | None = None,
        callbacks: Sequence[TrainerCallback] | None = None,
        aggregation: Aggregation | None = None,
        *,
        environment: EnvironmentFactory | None = None,
        program: ProgramLike | None = None,
        tools: Sequence[Callable[..., Any]] | None = None,
        environment_factory: Callable[[], Any] | Mapping[str, Callable[[], Any]] | None = None,
        optimizers: Optimizers = (None, None),
    ):
        args = args or self.config_class()
        if not isinstance(args, self.config_class):
            raise UserError(f"`args` must be a {self.config_class.__name__}, not a {type(args).__name__}.")
        self.args = args = inherit_settings(args, model)
        if environment_factory is not None and train_dataset is None:  # its `reset` gives the prompts
            train_dataset = [{}]
        if environment is not None:  # with no data, episodes differ by their seeds alone
            train_dataset = [{}] if train_dataset is None else train_dataset
            eval_dataset = ([{}] * args.eval_episodes or None) if eval_dataset is None else eval_dataset
        self.train_dataset, self.eval_dataset, self._optimizers = train_dataset, eval_dataset, optimizers
        use_mps = args.use_mps or is_on_mps(model)
        self.distributed = Distributed(args.use_cpu, use_mps, args.ddp_timeout)
        self.folder = RunFolder(args.output_dir)
        self._model_name = str(model) if isinstance(model, str | Path) else None
        self.accelerator, self.ranks = self.distributed.accelerator, self.distributed  # `ranks` is a released name
        self.state = TrainerState(
            is_world_process_zero=self.distributed.is_main,
            is_local_process_zero=self.accelerator.is_local_main_process,
        )
        self.control = TrainerControl()
        self.recipe: dict[str, Any] = {}  # what config.yaml holds besides `args`
        self.result: dict[str, Any] = {"kind": "train", "method": args.method}
        self.result |= {"seconds": 0.0, "prompt_tokens": 0, "completion_tokens": 0, "agents": {}}
        self._rollout_log = RolloutLog(self.folder, self.distributed)
        self._updates, self._outliers, self._recombination = UpdateCount(), OutlierLimit(), Recombination()
        self._held_out: dict[str, list[float]] = {}  # each evaluation row's reward, before training and after
        self._before_step: Checkpoint | None = None  # what to go back to, while a step is under way
        self._saved: tuple[int, list[str]] | None = None  # the last checkpoint's step, and what it left unfinished

        if program and tools:
            raise UserError("A program calls its own tools. Give them in its requests, and leave out `tools`.")
        self.task = self._make_task(reward_funcs, environment, program, environment_factory)
        self._rewards = self.task.rewards
        if self._rewards:
            self._rewards.trainer_state = self.state
        self._failures = FailureWatch(shows=self.distributed.is_main, is_patient=True)
        self.train_dataset = train_dataset = self._laid_out(train_dataset, "train_dataset")
        self.eval_dataset = self._laid_out(eval_dataset, "eval_dataset")
        self._signal = SignalWatch(self.distributed.gather, self.distributed.is_main)
        row = self._check(loads_model=isinstance(model, str | Path))
        all_callbacks = [*standard_callbacks(args), *(callbacks or [])]

        set_seed(args.seed)
        self.team = make_team(model, args, row, self.accelerator, processing_class, aggregation, tools or ())
        self.team.settings.for_program = program is not None
        self.team.row_shape = RowShape.of(row) if program and row else None
        self._rows, self.processing_class = RowStream(train_dataset, args.seed), None
        if isinstance(engine := self.team.base, LocalEngine):
            self.processing_class = engine.codec.tokenizer
            engine.origin.check_storable()
            if lockstep := engine.network.lockstep:
                self.distributed.before_collective = lockstep.wait_for_all
            self._check_lengths()
        self._build()

        self._callback_args = CallbackArguments.of(args)
        self.callback_handler = CallbackHandler(
            all_callbacks, self.model, self.processing_class, self.optimizer, self.lr_scheduler
        )
        self._notify("on_init_end")

    def train(self, resume_from_checkpoint: bool | str | Path | None = None) -> TrainOutput:
        """Train to `max_steps`, and save the team and `result.json`.

        After an error or an interrupt, the step under way is discarded and those before it are saved.

        Args:
            resume_from_checkpoint: A checkpoint's folder, or True for the last one in `output_dir`.
        """
        with ExitStack() as stack:
            self.distributed.on_main(lambda: stack.enter_context(self.folder.locked()))
            stack.enter_context(self._while_training())
            stack.enter_context(self.distributed.interrupts.watched())
            with self.distributed.stopping_together():
                self._begin(resume_from_checkpoint)
            self._train_and_score()
            self._conclude()
            if self.args.keep_best:
                self._go_back_to_best()
            if complaint := self._updates.complaint:
                self.result["no_signal"] = complaint
                if self.distributed.is_main:
                    logger.warning(complaint)
            self.result["steps"] = self.state.global_step
            self.save_model()
            plays = isinstance(self.task, EnvironmentTask)
            self.distributed.on_main(lambda: write_card(self.folder.path, self.result, plays))
            self.distributed.on_main(lambda: write_record(self.folder.result, self.result))
            self.distributed.on_main(lambda: write_report(self.folder))
        losses = [row["loss"] for row in self.state.log_history if row.get("loss") is not None]
        return TrainOutput(self.state.global_step, sum(losses) / max(len(losses), 1), self.result)

    def evaluate(self, eval_dataset: Rows | None = None) -> dict[str, float]:
        """Score the team as it answers outside training. `eval_accuracy` is its mean under the first reward."""
        given = self._laid_out(eval_dataset, "eval_dataset")
        with self.distributed.interruptible():
            scores = self._score(self.eval_dataset if given is None else given).means
        metrics = {f"eval_{name}": value for name, value in scores.items()}
        self._notify("on_evaluate", metrics=metrics)
        if self.state.best_metric is None or best_checkpoint.merit(scores) > self.state.best_metric:
            self.state.best_metric = best_checkpoint.merit(scores)
        return metrics

    def save_model(self, output_dir: str | Path | None = None) -> None:
        """Save the team to `output_dir`, by default the run's folder."""
        self.distributed.on_main(lambda: self._save_team(Path(output_dir or self.folder.path)))

    def add_callback(self, callback: TrainerCallback | type[TrainerCallback]) -> None:
        """Add a `callback` to those given at the start."""
        self.callback_handler.add_callback(callback)

    @abstractmethod
    def training_step(self) -> dict[str, float]:
        """Learn from one batch of rollouts, and return its metrics."""

    @abstractmethod
    def _build(self) -> None:
        """Make what is trained, and its optimiser."""

    @abstractmethod
    def _state(self) -> tuple[dict[str, Snapshot], dict[str, Any]]:
        """The method's part of a checkpoint: tensors, and values that fit in JSON."""

    @abstractmethod
    def _load_state(self, tensors: dict[str, Snapshot], record: dict[str, Any]) -> None: ...

    def _while_training(self) -> AbstractContextManager[None]:
        """Holds whatever must be released when training ends, however it ends."""
        return nullcontext()

    def _finish(self) -> dict[str, Any]:
        """Work after the last step. What it returns goes into the result."""
        return {}

    def _conclude(self) -> None:  # noqa: B027
        """Called once the result holds the last scores."""

    def _weights_to_ship(self) -> AbstractContextManager[None]:
        return nullcontext()

    def _prepare_data(self, resumes: bool) -> None:  # noqa: B027
        """Called on all ranks once the run's folder is known to be this run's."""

    @property
    def _max_steps(self) -> int:
        return self.args.max_steps

    @property
    def _is_scored(self) -> bool:
        """Whether there is anything held out."""
        return self.eval_dataset is not None

    def _make_task(self, reward_funcs: Any, environment: Any, program: Any, environment_factory: Any) -> Task:
        return make_task(
            reward_funcs, environment, program, self.args, self.accelerator.device, environment_factory
        )

    def _check_lengths(self) -> None:
        if self._rows.size and self.task.has_ready_prompts:
            check_lengths(self.train_dataset, self.team)

    def _laid_out(self, dataset: Any, name: str) -> Any:
        return laid_out(dataset, name, self.args, self.task, show=self.distributed.is_main)

    def _check(self, loads_model: bool) -> Any:
        args = self.args
        if args.prompts_per_step < self.distributed.count:
            raise UserError(
                f"prompts_per_step is shared by {self.distributed.count} processes. Raise it to at least that."
            )
        if args.steps_between_evaluations and not self._is_scored:
            key = "keep_best" if args.keep_best else "eval_steps"
            raise UserError(f"{key} is set, but there is no evaluation data.")
        if self.eval_dataset is not None:
            self.task.check(first_row(self.eval_dataset, "eval_dataset"), args)
        self._schedule()
        return self._check_first_row(loads_model)

    def _check_first_row(self, try_rewards: bool) -> Any:
        row = first_row(self.train_dataset, "train_dataset")
        self.task.check(row, self.args, try_rewards=try_rewards)
        return row

    def _schedule(self) -> None:
        self.state.max_steps = self._max_steps
        for name in ("logging_steps", "save_steps"):
            setattr(self.state, name, getattr(self.args, name))
        self.state.eval_steps = self.args.steps_between_evaluations  # type: ignore[assignment]  # it takes None

    def _begin(self, resume: bool | str | Path | None) -> None:
        own = [path.resolve() for path in self.folder.checkpoints()[-1:]]
        checkpoints = [Path(resume).resolve()] if isinstance(resume, str | Path) else own
        # Going on from any other checkpoint than the folder's last would discard what the folder holds.
        self.distributed.on_main(
            lambda: self.folder.check_free(bool(resume) and checkpoints == own, self.args.overwrite)
        )
        self._prepare_data(resumes=bool(resume))
        self._before_step = self._saved = None
        # Neither watch may remember a discarded step.
        self._failures = FailureWatch(shows=self.distributed.is_main, is_patient=True)
        self._signal = SignalWatch(self.distributed.gather, self.distributed.is_main)
        if resume and checkpoints:
            tensors, record = read_checkpoint(checkpoints[-1])
            if (method := record["result"].get("method")) != self.args.method:
                raise UserError(f"This run was trained with method={method}. Resume it with the same.")
            check_same_models(self.team, checkpoints[-1])
            self._restore(tensors, record)
            self._saved = (record["step"], self._unfinished()) if checkpoints == own else None
        else:
            self.state.global_step = 0
            self.control.should_evaluate = self.control.should_training_stop = False
            if self._is_scored:
                self._record_score("before")
        self._take_logged()  # what the rewards logged when they were tried
        self._schedule()
        config = {
            "model": self._model_name or name_once_stored(self.team.base, self.folder.path),
            **asdict(self.args),
            **self.recipe,
        }
        self.distributed.on_main(lambda: self.folder.begin(config, self.state.global_step))
        self.distributed.on_main(lambda: store_model(self.team.base, self.folder.path))
        self.state.log_history = self.distributed.on_main(self.folder.read_metrics)
        if not self.control.should_training_stop:
            self.result.pop("stopped_early", None)
        step = self.state.global_step
        if not self.args.keep_best:
            self.result.pop("best", None)
        elif not best_checkpoint.carry_over(self.result, step, self.folder, self.distributed):
            with self.distributed.interruptible():  # the team as it stands is the one to beat
                scores = self._score(self.eval_dataset).means if step else self.result["before"]
            best_checkpoint.note_score(self.result, step, best_checkpoint.merit(scores))
            self.distributed.on_main(lambda: self._write_checkpoint(self._unfinished()))

    def _train_and_score(self) -> None:
        with ExitStack() as ending, self.distributed.stopping_together(self._save_finished_steps):
            self._notify("on_train_begin")
            ending.callback(self._notify, "on_train_end")  # after a failure, it follows the last `on_save`
            self._loop()
            self._before_step = self._checkpoint()  # a resumed run does all that follows again
            with self.distributed.interruptible():
                self.result |= self._finish()
            ending.close()
            if self._is_scored:
                self._record_score("after")
        self._before_step = None

    def _go_back_to_best(self) -> None:
        def put(checkpoint: Checkpoint) -> None:
            self._load_state(checkpoint[0], checkpoint[1]["method"])
            self._record_score("after")

        with self.distributed.stopping_together():
            best_checkpoint.go_back(self.result, self._checkpoint(), self.folder, put, self.distributed.is_main)

    def _loop(self) -> None:
        state, control = self.state, self.control
        if self._unfinished():  # the run was cut short between two steps
            control.should_save = True
            self._evaluate_and_save(ends_epoch=False)
        is_new_epoch = True
        while state.global_step < state.max_steps and not control.should_training_stop:
            metrics = self._take_step(is_new_epoch)
            seen, size = state.global_step * self.args.prompts_per_step, self._rows.size or float("inf")
            state.epoch, is_new_epoch = seen / size, seen % size < min(self.args.prompts_per_step, seen)
            try:
                self._notify("on_step_end")
                control.should_log = self.distributed.any(control.should_log)
            finally:  # the step will be saved even if a callback raised, and no resume could log it
                if control.should_log:
                    self._log(metrics)
            self._evaluate_and_save(is_new_epoch)

    def _take_step(self, begins_epoch: bool) -> dict[str, float]:
        """A step can be undone until every rank has ended it with no error and no interrupt."""
        control = self.control
        self._before_step = self._checkpoint()
        with self.distributed.interruptible():
            if begins_epoch:
                self._notify("on_epoch_begin")
            started = time.perf_counter()
            control.should_log = control.should_evaluate = control.should_save = False
            self._notify("on_step_begin")
            with self._rollout_log.of_step(self.state.global_step + 1, self._max_steps, self.args.log_rollouts):
                metrics = self.training_step()
        self.distributed.meet()
        metrics["step_seconds"] = time.perf_counter() - started
        self.result["seconds"] += metrics["step_seconds"]
        self.state.global_step += 1
        self._before_step = None
        if self.distributed.is_main:
            warn_of_idle_agents(self.result, self.state.global_step, self._max_steps)
        return metrics

    def _evaluate_and_save(self, ends_epoch: bool) -> None:
        """What callbacks ask for after a step. One may have spoken on one rank only."""
        control = self.control
        if self.distributed.any(control.should_evaluate):
            scores = self.evaluate()
            control.should_evaluate = False
            if self.args.keep_best:
                merit = best_checkpoint.merit(scores, prefix="eval_")
                control.should_save |= best_checkpoint.note_score(self.result, self.state.global_step, merit)
            self._log(scores)
        if ends_epoch or control.should_training_stop:
            self._notify("on_epoch_end")
        control.should_evaluate = False  # it is too late to ask
        control.should_training_stop = self.distributed.any(control.should_training_stop)
        if self.distributed.any(control.should_save) or control.should_training_stop:
            self.distributed.on_main(lambda: self._write_checkpoint(unfinished=[]))
            self._saved = self.state.global_step, []
            self._notify("on_save")

    def _stop(self, reason: str) -> None:
        self.control.should_training_stop = True
        self.result["stopped_early"] = reason
        if self.distributed.is_main:
            logger.warning("Training stops. %s", reason)

    def _notify(self, event: str, **details: Any) -> None:
        control = self.callback_handler.call_event(event, self._callback_args, self.state, self.control, **details)
        vars(self.control).update(vars(control))

    def _log(self, metrics: dict[str, float]) -> None:
        row = {"step": self.state.global_step, **metrics}
        self.state.log_history.append(row)
        if self.distributed.is_main:
            self.folder.log(row)
        self._notify("on_log", logs=metrics)

    def plan_rollouts(self) -> Plan:
        """This step's prompts: the position of each in the shuffled data, and its number of rollouts."""
        start = self.state.global_step * self.args.prompts_per_step
        count = self._recombination.rollouts(self.args)
        return [(position, count) for position in range(start, start + self.args.prompts_per_step)]

    def collect_rollouts(self, plan: Plan) -> tuple[list[Episode], dict[str, float]]:
        """Play a `plan`. Returns this process's share of the episodes, and the metrics of all.

        No draw depends on which process makes it.
        """
        args, step, (draw, episodes) = self.args, self.state.global_step, self._play(plan)
        failures = self.distributed.gather(list(map(failure_of, episodes)))
        self._failures.note([failure for own in failures for failure in own])
        self._rollout_log.add_table(self._rewards.table if self._rewards else [])
        if not getattr(args, "teacher", None):  # whose grades are a signal
            self._signal.look(self.team, episodes, self.result, step, args.max_steps)
        metrics = pooled_means(self.distributed.gather({**self._take_logged(), **observe(episodes)}))

        for episode in episodes:
            episode.assign_credit(args.discount)
        if args.recombined_credit:
            metrics |= self._recombination.apply(self.team, self.task, episodes, draw.seeds, args, self.distributed)
            self._take_logged()
        for call in (call for episode in episodes for call in episode.calls if call.version is None):
            call.version = step
        count_usage(self.result, episodes, args.learners, self.distributed)
        if outliers := self._outliers.apply(episodes, self.distributed):
            metrics["outliers"] = outliers
            self.result["outliers"] = self.result.get("outliers", 0) + outliers
        self._rollout_log.add(episodes)
        return episodes, metrics

    def _play(self, plan: Plan) -> tuple[Draw, list[Episode]]:
        draw = Draw.begin(plan, self.state.global_step, self._rows, self.args.seed, self.distributed)
        return draw, draw.play(forgiving(self.team), self.task, self.args.sampling)

    def _take_logged(self) -> dict[str, list[float]]:
        return self._rewards.take_logged() if self._rewards else {}

    def _read_stability(self, episodes: Sequence[Episode], alphas: Sequence[float]) -> dict[str, float]:
        if not (isinstance(self.task, DatasetTask) and is_due(self.args, self.state.global_step)):
            return {}
        reading = read_stability(self.team, self.task, episodes, alphas, self.args, self.distributed)
        floor = next_floor(self._alpha_floor, reading, self.args)
        self.result["stability"] = {**reading, "alpha_floor": floor, "summary": in_words(reading)}
        return {f"stability/{name}": value for name, value in {**reading, "alpha_floor": floor}.items()}

    @property
    def _alpha_floor(self) -> float:
        return self.result.get("stability", {}).get("alpha_floor", 0.0)

    def _score(self, dataset: Any) -> Scored:
        first_row(dataset, "eval_dataset")
        # A reward that draws numbers gets the same ones if the run was resumed just before.
        set_seed(derive_seed(self.args.seed, "evaluation", self.state.global_step, self.distributed.index) % 2**32)
        scored = score(self.team, self.task, dataset, self.distributed, self._failures)
        self._take_logged()
        return scored

    def _record_score(self, moment: str) -> None:
        logger.info("Scoring the team %s training.", moment)
        with self.distributed.interruptible():
            scored = self._score(self.eval_dataset)
        self.result[moment], self.result["eval_rows"] = scored.means, len(scored.rewards)
        self.result.setdefault("transcripts", {})[moment] = scored.transcripts
        self._held_out[moment] = scored.rewards

    def _save_team(self, folder: Path) -> None:
        is_best = best_checkpoint.is_at_hand(self.result, self.state.global_step)
        with nullcontext() if is_best else self._weights_to_ship():
            self.team.save_pretrained(folder)

    def _unfinished(self) -> list[str]:
        """What is still to follow from the last step. A run that is resumed begins with it."""
        is_early = self.state.global_step < self.state.max_steps
        due = {"evaluation": self.control.should_evaluate, "stop": self.control.should_training_stop and is_early}
        return [name for name in due if due[name]]

    def _checkpoint(self) -> Checkpoint:
        """All that training needs to go on exactly from here, as a copy that it cannot change."""
        tensors, method = self._state()
        record = {
            "step": self.state.global_step,
            "best_metric": self.state.best_metric,
            "result": self.result,
            "method": method,
            "updates": asdict(self._updates),
            "outliers": asdict(self._outliers),
            "recombination": asdict(self._recombination),
            "held_out": self._held_out.get("before"),
            "unfinished": self._unfinished(),
        }
        return tensors, deepcopy(record)

    def _restore(self, tensors: dict[str, Snapshot], record: dict[str, Any]) -> None:
        self._load_state(tensors, record["method"])
        self.optimizer.zero_grad()
        self.state.global_step, self.state.best_metric = record["step"], record["best_metric"]
        self.result = record["result"]
        vars(self._updates).update(record.get("updates", {}))  # in place, since the actor holds it too
        self._outliers = OutlierLimit(**record.get("outliers", {}))
        self._recombination = Recombination(**record.get("recombination", {}))
        self._held_out = {"before": record["held_out"]} if record.get("held_out") else {}
        unfinished = record.get("unfinished", [])
        self.control.should_evaluate = "evaluation" in unfinished and self._is_scored
        self.control.should_training_stop = "stop" in unfinished

    def _write_checkpoint(self, unfinished: list[str]) -> None:
        step, (tensors, record) = self.state.global_step, self._checkpoint()
        write_checkpoint(
            self.folder.checkpoint(step), self._save_team, tensors, record | {"unfinished": unfinished}
        )
        self.folder.prune(self.args.save_total_limit, best_checkpoint.step_of(self.result))

    def _save_finished_steps(self, cause: BaseException) -> None:
        """Undo the step under way, and save those before it. A failure here must not hide the `cause`."""
        try:
            if self._before_step:
                self._restore(*self._before_step)
                self._before_step = None
            step, unfinished = self.state.global_step, self._unfinished()
            is_unsaved = step > 0 and self._saved != (step, unfinished)
            if self.distributed.is_main:
                remove(self.folder.completions(step + 1))
                remove(self.folder.rollouts(step + 1))
                if is_unsaved:
                    self._write_checkpoint(unfinished)
                say_what_is_saved(step, cause)
            if is_unsaved:
                self._notify("on_save")
        except Exception as error:
            logger.warning("Saving the finished steps raised %s", first_line(error))
