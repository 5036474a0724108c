"""The bridge to transformers' callbacks and loggers, and our progress bar."""

from dataclasses import asdict
from typing import Any

from tqdm.auto import tqdm
from transformers import DefaultFlowCallback, TrainerCallback, TrainingArguments
from transformers.integrations import get_reporting_integration_callbacks

from dice.errors import UserError, first_line
from dice.trainers.base_config import TrainingConfig

_SHOWN = {"reward": "reward", "kl": "KL", "abr": "ABR"}


class CallbackArguments(TrainingArguments):
    """The `args` that callbacks expect, which also answers for our own settings."""

    ours: TrainingConfig

    def __getattr__(self, name: str) -> Any:
        if "ours" not in self.__dict__:
            raise AttributeError(name)
        return getattr(self.ours, name)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self.ours)

    @classmethod
    def of(cls, config: TrainingConfig) -> "CallbackArguments":
        shared = ("output_dir", "seed", "max_steps", "logging_steps", "save_steps", "run_name")
        arguments = cls(
            **{name: getattr(config, name) for name in (*shared, "learning_rate", "save_total_limit", "use_cpu")},
            eval_steps=config.steps_between_evaluations,
            eval_strategy="steps" if config.steps_between_evaluations else "no",
            metric_for_best_model="eval_accuracy",
            greater_is_better=True,
            report_to="none",
            accelerator_config={"use_configured_state": True},  # or it would reset our accelerator
        )
        arguments.ours = config
        return arguments


def standard_callbacks(config: TrainingConfig) -> list[Any]:
    loggers = [name for name in config.report_to or [] if name != "none"]
    try:
        kinds = get_reporting_integration_callbacks("all" if loggers == ["all"] else loggers)
        return [
            DefaultFlowCallback(),
            *(kind() for kind in kinds),
            *([] if config.disable_tqdm else [ProgressBar()]),
        ]
    except (ValueError, RuntimeError, ImportError) as error:
        raise UserError(f"Cannot report to {', '.join(loggers)}. ({first_line(error)})") from None


class ProgressBar(TrainerCallback):
    """Steps, time left, reward and KL, on stderr."""

    bar: Any = None

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        layout = "{n_fmt}/{total_fmt} |{bar:20}| {elapsed}, {remaining} left{postfix}"
        hidden = not state.is_world_process_zero
        self.bar = tqdm(total=state.max_steps, initial=state.global_step, bar_format=layout, disable=hidden)

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.bar.update()

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **kwargs: Any) -> None:
        if "reward" in logs or "loss" in logs:
            labels = _SHOWN if "reward" in logs else {"loss": "loss"}
            shown = [f"{label} {logs[key]:.3f}" for key, label in labels.items() if key in logs]
            self.bar.set_postfix_str(", ".join(shown + ["rolled back"] * int(logs.get("rolled_back", 0))))

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.bar.close()
