"""Supervised fine-tuning: each agent's adapter learns the replies to its own calls."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from copy import copy
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from dice.data.stream import RowStream, as_row
from dice.engine.model.network import Network
from dice.engine.records import Span
from dice.engine.scoring.likelihood import add_cross_entropy_gradient, token_logprobs
from dice.errors import UserError
from dice.runs.storage import read_log, read_record, write_record
from dice.team.examples import Entry, LeftOut, Record, agents_in, holds_replies, is_rollout, read_entries
from dice.team.storage.saved import saved_settings
from dice.team.tasks.base import Task
from dice.team.team import Team
from dice.trainers.base import Rows, with_arguments_of
from dice.trainers.components.example_set import ExampleSet
from dice.trainers.components.snapshot import Snapshot, capture, restore
from dice.trainers.fine_tuning import FineTuningTrainer
from dice.trainers.runtime.assembly import with_optional_reward
from dice.trainers.runtime.preflight import first_row
from dice.trainers.runtime.scoring import Scored
from dice.trainers.runtime.teacher import teacher_policy
from dice.trainers.runtime.teacher_rollouts import learn_from_teacher
from dice.trainers.sft_config import SFTConfig

logger = logging.getLogger(__name__)

_TEACHER_EPISODES = 256  # in an environment that has no rows
_RECORDS_AT_ONCE = 64


class SFTTrainer(FineTuningTrainer):
    """Trains one adapter per agent on given replies, with the prompts that sampling would make.

    It takes the arguments of `TeamTrainer`, with an `SFTConfig` as `args`. Without a `teacher`, `train_dataset`
    holds logged calls, logged rollouts or chats, or is the path of those, and no reward is needed. With one, it
    holds the rows that the teacher plays. `eval_dataset` may hold replies, for the loss, or rows, for the reward
    (docs/guides/distilling.md).

    Args:
        peft_config: The adapter that each agent gets, unless it starts from one. By default it is a LoRA of
            rank 16.
    """

    args: SFTConfig
    config_class = SFTConfig

    @with_arguments_of(FineTuningTrainer.__init__)
    def __init__(
        self,
        model: Any,
        reward_funcs: Any = None,
        args: SFTConfig | None = None,
        train_dataset: Rows | str | Path | None = None,
        eval_dataset: Rows | str | Path | None = None,
        *others: Any,
        **keywords: Any,
    ):
        if isinstance(reward_funcs, SFTConfig) and args is None:  # where TRL has it
            reward_funcs, args = None, reward_funcs
        args = args or SFTConfig()
        self._examples: ExampleSet | None = None
        self._entries: list[Entry] | None = None  # None if a teacher will make them
        self._held_out_entries: list[Entry] | None = None
        if isinstance(eval_dataset, str | Path) or holds_replies(next(iter(eval_dataset or ()), None)):
            self._held_out_entries, eval_dataset = _entries_of(eval_dataset, "eval_dataset"), None
        if getattr(args, "teacher", None):
            if train_dataset is None and (keywords.get("environment") or keywords.get("environment_factory")):
                train_dataset = [{}] * _TEACHER_EPISODES
        elif isinstance(args, SFTConfig):
            self._entries = train_dataset = _entries_of(train_dataset, "train_dataset")
            if not isinstance(model, Team) and saved_settings(model) is None:
                args = _with_team_of(self._entries, args)
        super().__init__(model, reward_funcs, args, train_dataset, eval_dataset, *others, **keywords)

    def training_step(self) -> dict[str, float]:
        """One update. An agent's loss is the mean over the tokens of its replies in the step's records."""
        size = self.args.prompts_per_step
        positions = self.distributed.share(
            range(self.state.global_step * size, (self.state.global_step + 1) * size)
        )
        spans = self._spans([self._rows[position]["record"] for position in positions])
        counts = self._by_agent(spans, lambda agent, span: len(span.tokens))
        scale = self._updater.scaler.scale(counts.new_ones((), device=self._adapters.network.device)).item()
        weights = dict(zip(self.args.learners, (scale / counts.clamp(min=1)).tolist(), strict=True))

        losses = self._losses(
            spans,
            lambda network, agents, own: add_cross_entropy_gradient(network, own, [weights[a] for a in agents]),
        )
        rate, norm = self._prepare_optimizer(), self._updater.step()
        self.result["prompt_tokens"] += int(self._by_agent(spans, lambda _, span: len(span.fed) + 1).sum())
        return {**self._means(losses, counts), "learning_rate": rate, "grad_norm": float(norm)}

    def evaluate(self, eval_dataset: Rows | None = None) -> dict[str, float]:
        """The held-out loss as `eval_loss`, each agent's too, and the team's reward if there are rows to play."""
        if self._examples is None and eval_dataset is None and self.eval_dataset is None:
            raise UserError(
                "There is nothing to evaluate on until the teacher has played. Train first, or give rows."
            )
        return super().evaluate(eval_dataset)

    def _spans(self, records: Iterable[Record]) -> list[tuple[str, Span]]:
        """Each with its agent's name."""
        assert self._examples
        return [(each.agent, self._examples.span(each)) for record in records for each in record.examples]

    def _by_agent(self, spans: Sequence[tuple[str, Span]], value: Callable[[str, Span], float]) -> Tensor:
        """[agents] Sums over all processes."""
        sums = [sum(value(*pair) for pair in spans if pair[0] == name) for name in self.args.learners]
        return self.distributed.sum(torch.tensor(sums, dtype=torch.float32))

    def _losses(
        self, spans: Sequence[tuple[str, Span]], logprobs: Callable[[Network, list[str], list[Span]], Tensor]
    ) -> Tensor:
        """[agents] The sum of each one's tokens' losses. Agents on one model share their passes."""
        assert self._examples
        losses: dict[Span, float] = {}
        for engine in self._adapters.engines:
            pairs = [pair for pair in spans if self._examples.engine_of(pair[0]) is engine]
            own = [span for _, span in pairs]
            found = logprobs(engine.network, [agent for agent, _ in pairs], own).cpu()
            for span, part in zip(own, found.split([len(span.tokens) for span in own]), strict=False):
                losses[span] = -float(part.sum())
        return self._by_agent(spans, lambda _, span: losses[span])

    def _means(self, losses: Tensor, counts: Tensor) -> dict[str, float]:
        """`loss` is the mean of the agents' own."""
        sums = zip(self.args.learners, losses.tolist(), counts.tolist(), strict=True)
        own = {f"agents/{name}/loss": loss / count for name, loss, count in sums if count}
        return {"loss": sum(own.values()) / len(own), **own} if own else {}

    def _held_out_loss(self, records: Sequence[Record]) -> dict[str, float]:
        losses, counts = torch.zeros(2, len(self.args.learners))
        for start in range(0, len(records), _RECORDS_AT_ONCE):
            spans = self._spans(self.distributed.share(records[start : start + _RECORDS_AT_ONCE]))
            losses += self._losses(spans, lambda network, _, own: token_logprobs(network, own))
            counts += self._by_agent(spans, lambda _, span: len(span.tokens))
        return self._means(losses, counts)

    def _score(self, dataset: Any) -> Scored:
        records = self._examples.held_out if self._examples else []
        if dataset is not None and self._examples and holds_replies(first_row(dataset, "eval_dataset")):
            records, dataset = self._examples.usable(_entries_of(dataset, "eval_dataset"), LeftOut(), None), None
        if dataset is None and not records:
            raise UserError("No call is held out. Give evaluation data, or raise held_out_share.")
        scored = Scored({}, [], []) if dataset is None else super()._score(dataset)
        return scored._replace(means=scored.means | self._held_out_loss(records))

    def _build(self) -> None:
        super()._build()
        if self._entries is None:
            teacher_policy(self.team, self.args)  # a mistake in it is refused now
            return
        if isinstance(self.task, _NoTask):
            self.team.settings.for_program = self.args.for_program
        self._use(self._entries)

    def _prepare_data(self, resumes: bool) -> None:
        if self._entries is not None:
            return
        folder = self.folder

        def play() -> dict[str, Any]:
            # A program may not ask the same twice, and a run that goes on needs the examples that it had.
            if not (resumes and folder.checkpoints() and folder.teacher_figures.is_file()):
                rows = list(map(as_row, self.train_dataset or ()))
                write_record(
                    folder.teacher_figures, learn_from_teacher(self.team, self.task, rows, self.args, folder)
                )
            return read_record(folder.teacher_figures)

        with self.distributed.interruptible():
            self.result["teacher"] = self.distributed.on_main(play)
        self._take_logged()
        self._use(self.distributed.on_main(lambda: read_log(folder.teacher_rollouts)))

    def _use(self, entries: Sequence[Entry]) -> None:
        self._examples = examples = ExampleSet(self.team, self.args, entries, self._held_out_entries)
        self._rows = RowStream([{"record": record} for record in examples.train], self.args.seed)
        self.result["examples"] = examples.figures
        self._schedule()
        if self.distributed.is_main:
            examples.say_what_it_holds()
        if self.args.steps_between_evaluations and not self._is_scored:
            raise UserError(
                "eval_steps and keep_best need something held out. Give more records, or evaluation data."
            )

    @property
    def _max_steps(self) -> int:
        if self.args.max_steps > 0:
            return self.args.max_steps
        records = len(self._examples.train) if self._examples else 1  # until they are known
        return math.ceil(self.args.num_train_epochs * records / self.args.prompts_per_step)

    @property
    def _is_scored(self) -> bool:
        return self.eval_dataset is not None or not self._examples or bool(self._examples.held_out)

    def _make_task(self, reward_funcs: Any, environment: Any, program: Any, environment_factory: Any) -> Task:
        rows = self.train_dataset if self._entries is None else self.eval_dataset
        if rows is None and self._entries is not None and not (reward_funcs or environment_factory or program):
            return _NoTask()
        if not (environment or environment_factory):
            reward_funcs = with_optional_reward(reward_funcs, rows)
        task = super()._make_task(reward_funcs, environment, program, environment_factory)
        if self._entries is None and task.rewards and any(task.rewards.ranking):
            raise UserError(
                "A judge only ranks rollouts, so it cannot say which of the teacher's are good. Remove it."
            )
        return task

    def _laid_out(self, dataset: Any, name: str) -> Any:
        is_logged = (
            self._entries is not None if name == "train_dataset" else holds_replies(next(iter(dataset or ()), None))
        )
        return dataset if is_logged else super()._laid_out(dataset, name)

    def _check_first_row(self, try_rewards: bool) -> Any:
        if self._entries is None:
            row = super()._check_first_row(try_rewards)
            if not isinstance(self.train_dataset, Sized):
                raise UserError("A teacher plays every row, so `train_dataset` needs a length. Give a list.")
            return row
        if self.eval_dataset is not None:
            return first_row(self.eval_dataset, "eval_dataset")
        return self._entries[0]["row"] if is_rollout(self._entries[0]) else {}

    def _check_lengths(self) -> None:
        if self._entries is None:
            super()._check_lengths()

    def _state(self) -> tuple[dict[str, Snapshot], dict[str, Any]]:
        return {"current": capture(self._adapters.weights(), self.optimizer)}, self._adapter_record()

    def _load_state(self, tensors: dict[str, Snapshot], record: dict[str, Any]) -> None:
        self._load_adapter_record(record)
        restore(tensors["current"], self._adapters.weights(), self.optimizer)

    def _restore(self, tensors: dict[str, Snapshot], record: dict[str, Any]) -> None:
        examples = self.result["examples"]
        super()._restore(tensors, record)
        if self.result["examples"]["digest"] != examples["digest"] and self.distributed.is_main:
            logger.warning(
                "The examples are not those that this run began with, so its held-out losses do not compare."
            )
        self.result["examples"] = examples


class _NoTask(Task):
    """For a run that only imitates."""

    rewards, reads_rows_as_given = None, True

    def play(self, *_: Any) -> None:
        raise UserError(
            "To score the team on rows, give the trainer `reward_funcs`, a `program` or an `environment`."
        )


def _entries_of(data: Any, name: str) -> list[Entry]:
    if isinstance(data, str | Path):
        return list(read_entries(str(data)))
    first_row(data if not isinstance(data, Iterator) else None, name)
    # Arrow gives each object every key that any has, and a tool would be shown with another's arguments.
    return [_without_nulls(entry) if hasattr(data, "features") else entry for entry in data]


def _without_nulls(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return list(map(_without_nulls, value)) if isinstance(value, list) else value


def _with_team_of(entries: Sequence[Entry], args: SFTConfig) -> SFTConfig:
    """What the user left open is set so that the team is later asked as the data asks."""
    args, entries = copy(args), list(filter(holds_replies, entries))
    are_rollouts = any(map(is_rollout, entries))
    if not args.agents and args.num_agents is None:
        args.agents = agents_in(entries)
    implied = {
        "coordinator": are_rollouts,
        "chat": not are_rollouts and not any(isinstance(entry.get("prompt"), str) for entry in entries),
        "for_program": are_rollouts or len(args.members) > 1 or any("reply" in entry for entry in entries),
    }
    for key in implied.keys() - args.given:
        setattr(args, key, implied[key])
    return args
