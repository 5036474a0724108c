"""The settings of DICE-PC."""

from copy import copy
from dataclasses import dataclass, field
from operator import gt
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from dice.control.settings import Controls, Partition
from dice.errors import UserError
from dice.options import Ablation, Count, NonNegative, Positive
from dice.trainers.base_config import EquilibriumConfig


@dataclass(kw_only=True)
class DicePCConfig(EquilibriumConfig):
    """The settings of `DicePCTrainer`, which learns how to prompt and sample from frozen models."""

    method: ClassVar[str] = "dice-pc"
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "paper": {"alpha_low": 0.01, "alpha_high": 0.1, "mixer": True, "policy_rate": 1.0}
    }

    preset: Literal["default", "paper"] = "default"
    """`paper` takes the paper's two temperatures, its mixer, a policy that responds to the critic at once, and
    `controls.gate` if there are two or more intents to choose from."""
    controls: Controls = field(default_factory=Controls)
    """What the decision layer may choose, and its size. That layer is the small network which picks each agent's
    wording and sampling settings."""
    alpha: NonNegative | list[NonNegative] | Literal["auto"] = "auto"
    """The temperature α of the softmax that turns the controls' values into a policy. A higher one explores more.
    Give a number in the reward's unit, or one per agent. `auto` is 0.2 standard deviations of the first returns,
    or 0.3 where the agents' rewards are opposed."""
    alpha_low: NonNegative | list[NonNegative] | None = None
    """With `alpha_high`, in place of `alpha`: the temperature where the frozen model is sure of its first token or
    pick. To find that out takes a local model, and two more passes over each prompt."""
    alpha_high: NonNegative | list[NonNegative] | None = None
    """The temperature where the frozen model is unsure."""
    entropy_threshold: NonNegative = 1.5
    """The entropy of that first token or pick, in nats, from which the model counts as unsure. A pick among
    four or fewer options never reaches the default."""
    token_partition: Ablation[Partition] = "entropy"
    """Which situations get `alpha_high`. `entropy` gives it to the unsure ones. `random` and `gradient_norm` give
    it to as many others, and `uniform` gives all the mean temperature."""
    mixer: Ablation[bool | None] = None  # type: ignore[assignment]
    """Whether to fit a mixer, which reports each agent's weight in the team's return and never changes a choice.
    `None` fits one only if there are `clusters`."""
    target: Ablation[Literal["return", "td"]] = "return"
    """What the critic learns to predict: `return` is the reward to the end of the episode, and `td` is the one-step
    temporal-difference target."""

    learning_rate: NonNegative = 3e-4
    """Adam's learning rate for the decision layer and the mixer."""
    max_grad_norm: Positive = 1.0
    """The norm to which the gradient is clipped."""
    critic_steps: Count = 8
    """The number of optimiser updates per step."""
    replay_size: Count = 10_000
    """The number of past rounds that the replay buffer keeps. A round is one move of every agent."""
    replay_batch_size: Count = 256
    """The number of rounds in one update."""
    policy_rate: Annotated[float, Field(gt=0, le=1)] = 0.5
    """How far the copy of the layer that acts moves toward the fitted one per step. 1 is all the way."""
    target_gap: Positive | Literal["auto"] | None = "auto"
    """Training stops once the critic is fitted and the `stop_metric`, what an agent could still gain, is
    below this. `auto` is 0.002 standard deviations of the first returns. `None` turns this off."""
    mirror_steps: Count | None = None
    """Log how closely an update follows the exact mirror step, every this many steps. Each time costs one more
    batch of rollouts. `None` turns this off."""

    def __post_init__(self) -> None:
        if self.mixer is None:
            self.mixer = self.clusters != 1
        super().__post_init__()
        if self.preset == "paper" and "gate" not in self.controls.given and self.controls.has_intents:
            self.controls = copy(self.controls)  # which keeps `given`, so that a resumed run can tell
            self.controls.gate = True
        self.per_agent("alpha")
        if self.alpha_low is None and self.alpha_high is None:
            if self.token_partition != "entropy":
                raise UserError("token_partition needs two temperatures. Set alpha_low and alpha_high.")
        elif self.alpha_low is None or self.alpha_high is None or self.alpha != "auto":
            raise UserError("Set either alpha, or both alpha_low and alpha_high, as preset=paper does.")
        elif any(map(gt, self.per_agent("alpha_low"), self.per_agent("alpha_high"))):
            raise UserError("alpha_low is above alpha_high. For one temperature, set both to it.")
