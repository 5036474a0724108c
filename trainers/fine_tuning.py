"""What the methods that train an adapter for each agent share: the adapters, their optimiser and its schedule."""

from pathlib import Path
from typing import Any

import torch
from peft import PeftConfig

from dice.engine.model.adapters import check_peft_config, default_peft_config
from dice.trainers.base import TeamTrainer, with_arguments_of
from dice.trainers.components.optimization import ScheduledOptimizer, Updater, schedule_at
from dice.trainers.fine_tuning_config import FineTuningConfig
from dice.trainers.runtime.trainable_adapters import TrainableAdapters, check_starts_are_safe


class FineTuningTrainer(TeamTrainer):
    args: FineTuningConfig

    @with_arguments_of(TeamTrainer.__init__)
    def __init__(self, model: Any, *args: Any, peft_config: PeftConfig | None = None, **kwargs: Any):
        self._peft_config = peft_config or default_peft_config()
        check_peft_config(self._peft_config)
        super().__init__(model, *args, **kwargs)

    def _build(self) -> None:
        args = self.args
        self._adapters = adapters = TrainableAdapters(self.team, self._peft_config)
        self.model = adapters.network.adapters.peft_model

        # One optimiser, which steps only weights that have a gradient, makes one state to save and restore.
        self._optimization = ScheduledOptimizer(
            self._optimizers, list(adapters.weights().values()), args.learning_rate, eps=args.adam_epsilon
        )
        self.optimizer, self.lr_scheduler = self._optimization.optimizer, self._optimization.scheduler
        self._updater = Updater(
            adapters.parameters,
            self.optimizer,
            torch.amp.GradScaler(adapters.network.device.type, enabled=adapters.uses_fp16),
            self._notify,
            self.distributed,
            args.max_grad_norm,
            self._updates,
        )
        self._scheduled()  # a schedule that cannot be made is refused now

    def _begin(self, resume: bool | str | Path | None) -> None:
        check_starts_are_safe(self._model_name, self.args, self.folder)
        super()._begin(resume)

    def _setting(self, name: str) -> Any:
        """Its value at this step. A method may choose one for `auto`."""
        return getattr(self.args, name)

    def _scheduled(self) -> float:
        """This step's share of the learning rate."""
        args, name, warmup = self.args, self._setting("lr_scheduler_type"), self._setting("warmup_steps")
        step, peak = self.state.global_step, args.learning_rate
        return schedule_at(step, self._max_steps, name, warmup, args.lr_scheduler_kwargs, peak)

    def _prepare_optimizer(self, scale: float = 1.0) -> float:
        """Returns this step's learning rate."""
        if self._optimization.is_ours:
            self.optimizer.param_groups[0]["betas"] = self._setting("adam_beta1"), self.args.adam_beta2
        return self._optimization.set_rate(self.state.global_step, self._scheduled(), scale)

    def _adapter_record(self) -> dict[str, Any]:
        """For a checkpoint, beside the weights."""
        return {"starts": self._adapters.starts, "loss_scaler": self._updater.scaler.state_dict()}

    def _load_adapter_record(self, record: dict[str, Any]) -> None:
        self._adapters.check_starts(record.get("starts", {}))
        if record["loss_scaler"]:
            self._updater.scaler.load_state_dict(record["loss_scaler"])
