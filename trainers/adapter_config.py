"""The settings of every method that trains adapters on the agents' own rollouts."""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field

from dice.engine.settings import VLLM_REQUESTS, Server, VLLMLaunch
from dice.errors import UserError
from dice.options import Count, Natural, NonNegative, Positive
from dice.trainers.fine_tuning_config import Decay as Decay
from dice.trainers.fine_tuning_config import FineTuningConfig
from dice.trainers.fine_tuning_config import Schedule as Schedule


def _server_or_launch(value: Any) -> Any:
    """Chosen here, so that a mistake in the keys of one is not explained in terms of the other."""
    if value is None or isinstance(value, Server | VLLMLaunch):
        return value
    if isinstance(value, bool):
        return VLLMLaunch() if value else None
    if not isinstance(value, dict) or {"url", "devices"} <= value.keys():
        raise UserError(
            "Set vllm to true or {devices: [1]} to start a server, or {url: ..., model: ...} to use your own."
        )
    keys = {str(key): item for key, item in value.items()}
    if {"url", "model"} & keys.keys() and "devices" not in keys:
        return Server(**{"max_concurrency": VLLM_REQUESTS, **keys})
    return VLLMLaunch(**keys)


@dataclass(kw_only=True)
class AdapterConfig(FineTuningConfig):
    """The settings of every method that trains an adapter per agent on the team's own rollouts."""

    method: ClassVar[str] = "custom"

    num_generations: Annotated[int, Field(ge=2)] = 8
    """The number of rollouts of the whole team per prompt. These methods compare them, so they need at least 2."""
    retry_generations: Natural | None = None
    """The number of rollouts for the prompts with the most varied rewards, which are tried again after a rollback.
    `None` is twice `num_generations`, and 0 turns this off."""

    num_minibatches: Count = 2
    """The number of optimiser updates in one pass over a step's batch."""
    num_iterations: Count = 1
    """The number of passes over a step's batch."""
    epsilon: Positive = 0.2
    """The clip range of the probability ratio, as in PPO."""
    mask_truncated_completions: bool = False
    """Whether answers that hit the length limit are left out of the losses of the policy and the critic. As in TRL,
    their rewards still count in their group's baseline."""

    teacher_weight: Positive = 0.1
    """With a `teacher`, the weight of each token's KL to it, beside the reward's advantage."""

    critic_learning_rate: NonNegative = 1e-3
    """The learning rate of the critics and the mixer, the small networks that predict returns."""
    critic_steps: Count = 4
    """The number of updates of the critics per step."""

    target_kl: Positive | None = None
    """A step's updates end early once the KL to the policy that sampled the batch passes this. `None` turns this
    off."""
    kl_budget: Positive | None = None
    """The first limit on the KL to the reference model, in nats per token or choice. An update that passes it is
    rolled back, unless the reward has risen (docs/concepts/training.md#the-kl-safeguard). `None` turns this off."""
    max_kl_budget: NonNegative = 10.0
    """The highest value to which a rising reward may lift `kl_budget`. At or below `kl_budget`, the limit stays
    fixed."""
    max_rollbacks: Count | None = 8
    """Training stops after so many rollbacks without progress, and every second one halves the learning rate. With
    `None`, as in the DICE paper, neither happens."""

    vllm: Annotated[Server | VLLMLaunch | None, BeforeValidator(_server_or_launch)] = None
    """Has vLLM sample the rollouts. `true` starts it on the trainer's own GPUs, where it sleeps during each update.
    `{devices: [3]}` starts it on GPUs of its own, and `{url: ..., model: ...}` uses a server that is running
    (docs/guides/scaling.md#rollouts-from-vllm)."""
    rollout_lag: Annotated[int, Field(ge=0, le=1)] = 0
    """How many updates old a rollout's adapters may be. With 1, the next step's rollouts run during the update. It
    needs vLLM on devices of its own, or by its address (docs/guides/scaling.md#rollouts-during-the-update)."""
    max_importance_weight: Annotated[float, Field(ge=1)] = 2.0
    """The cap on the importance weight that corrects for the gap between vLLM's probabilities and the trainer's."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.teacher, Server) or ".py:" in (self.teacher or ""):
            raise UserError(
                f"method={self.method} needs the teacher's probabilities, which only a local model gives. Learn "
                "from this teacher with method=sft, and then go on from that run with `model` and teacher=null."
            )
        if self.aggregation == "critic" and len(self.learners) < len(self.members):
            raise UserError("The critic scores only agents that are trained. Choose another aggregation.")
        if self.rollout_lag:
            self._check_lag()

    def _check_lag(self) -> None:
        """The rollouts will run while the trainer's models are busy."""
        if self.vllm is None or (isinstance(self.vllm, VLLMLaunch) and self.vllm.devices is None):
            raise UserError(
                "rollout_lag needs a vLLM that samples while the trainer updates. Give it GPUs of its own, as in "
                "vllm.devices=[1], or give vllm.url."
            )
        if self.aggregation == "critic":
            raise UserError("With rollout_lag, the critic is busy during the rollouts. Choose another aggregation.")
        models = [self.coordinator_model, *(agent.model for agent in self.members)]
        if local := next((model for model in models if model and not isinstance(model, Server)), None):
            raise UserError(
                f"With rollout_lag, no model of this process may sample, and vLLM does not hold '{local}'. Put it "
                "on a server, or set rollout_lag=0."
            )
