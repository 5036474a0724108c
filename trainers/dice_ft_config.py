"""The settings of DICE-FT."""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from dice.errors import UserError
from dice.options import Ablation, Count, NonNegative, Positive, Share
from dice.trainers.adapter_config import AdapterConfig, Decay, Schedule
from dice.trainers.base_config import EquilibriumConfig

Auto = Literal["auto"]

# What the paper fixes. A setting that belongs with one that the user gave takes its value from here, and so does a
# resumed run that began before these settings could be `auto`.
FIXED: dict[str, Any] = {
    "alpha_low": 0.01,
    "alpha_high": 0.1,
    "kl_coef": 0.01,
    "reference_rate": 0.0,
    "choice_entropy": 0.0,
    "average_share": 0.0,
    "adam_beta1": 0.9,
    "lr_scheduler_type": "constant",
    "warmup_steps": 0,
    "target_kl": 0.05,
    "kl_budget": 0.3,
}
_OF_THE_TEMPERATURES = ("regularizer", "token_partition", "entropy_threshold", "advantage", "max_adaptive_alpha")
_OF_THE_CRITIC = ("critic_learning_rate", "critic_steps", "mixer", "clusters", "advantage", "beliefs")


@dataclass(kw_only=True)
class DiceFTConfig(AdapterConfig, EquilibriumConfig):
    """The settings of `DiceFTTrainer`, which trains the agents' adapters together.

    A setting that is `auto` is chosen from the rollouts, by how the agents' rewards are related and how widely
    they spread (docs/concepts/training.md#the-defaults). The log and the report say what was chosen.
    """

    method: ClassVar[str] = "dice-ft"
    hints: ClassVar[dict[str, str]] = {
        **AdapterConfig.hints,
        "beta": "The weights of the KL to the reference are alpha_low and alpha_high.",
    }
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "paper": {
            **FIXED,
            "learning_rate": 1e-5,
            "critic_learning_rate": 3e-4,
            "regularizer": "entropy",
            "advantage": "paper",
            "group_weight": 0.5,
            "max_kl_budget": 0.0,
            "max_rollbacks": None,
            "mask_truncated_completions": True,
        }
    }

    preset: Literal["default", "paper"] = "default"
    """`paper` changes several defaults to the paper's printed form, which learns less well
    (docs/reference/papers.md#dice-ft). Keys that you give still win."""

    regularizer: Ablation[Literal["reference", "entropy"]] = "reference"
    """What α weighs in the loss: `reference` is the KL to the reference model, and `entropy` is an entropy
    bonus."""
    alpha_low: NonNegative | list[NonNegative] | Auto = "auto"
    """The weight α of the KL to the reference model, on tokens where that model is sure. It is like TRL's `beta`,
    and the paper calls it the equilibrium temperature. `auto` scales it to the spread of the returns. A number, or
    one per trained agent, is in the reward's units and keeps the reference fixed. It is 0.01 if only `alpha_high`
    is given."""
    alpha_high: NonNegative | list[NonNegative] | Auto = "auto"
    """The weight α on tokens where the reference model is unsure. It is 0.1 if only `alpha_low` is given."""
    entropy_threshold: NonNegative = 1.5
    """The entropy of the reference model, in nats, from which a token takes `alpha_high`."""
    token_partition: Ablation[Literal["entropy", "uniform", "random", "gradient_norm"]] = "entropy"
    """Which tokens take `alpha_high`. `entropy` follows `entropy_threshold`; `uniform`, `random` and
    `gradient_norm` put the same amount on other tokens."""
    reference_rate: Share | Auto = "auto"
    """The share of the way to its agent that the reference moves per step."""
    choice_entropy: NonNegative | Auto = "auto"
    """The weight of an entropy bonus on picks from a list, in the reward's units."""
    average_share: Share | Auto = "auto"
    """The trained team is the mean of the adapters over this last share of the steps. 0 ships the last step's."""

    advantage: Ablation[Literal["blend", "paper"]] = "blend"
    """`blend` keeps advantages in the reward's units. `paper` standardises them within a group, as its eq. 21
    does."""
    group_weight: Ablation[Share | Auto | None] = None
    """The weight λ in an advantage of the comparison with the prompt's other rollouts. In a blend, 1 uses that
    alone and 0 the critic alone. `auto` falls from 1 toward 0.5 as far as the critic predicts fresh advantages.
    `None` is 1, with no critic, unless a setting of the critic, the mixer or the clusters is given."""
    mixer: Ablation[bool | None] = None  # type: ignore[assignment]
    """Whether to learn the mixer, a small network that weighs each agent's part in the team's value. Without it
    every weight is 1, so α applies exactly. `None` learns it whenever a critic is trained."""
    beliefs: Ablation[Literal["hidden_states", "encoder"] | None] = None
    """What the critic reads: the frozen model's `hidden_states`, or a small `encoder` of the prompt that learns
    with it, as in appendix C.8. `None` is the encoder under `preset: paper`, unless the critic scores answers."""
    belief_width: Ablation[Annotated[int, Field(ge=4, le=2048, multiple_of=4)]] = 256
    """The width of that encoder. The paper has 512 for its interactive benchmarks."""

    adam_beta1: Decay | Auto = "auto"  # type: ignore[assignment]
    lr_scheduler_type: Schedule | Auto = "auto"  # type: ignore[assignment]
    warmup_steps: NonNegative | Auto = "auto"  # type: ignore[assignment]
    target_kl: Positive | Auto | None = "auto"  # type: ignore[assignment]
    kl_coef: NonNegative | Auto = "auto"
    """The weight in the loss of the KL to the policy that sampled the batch (β in the paper's table 14)."""
    kl_budget: Positive | Auto | None = "auto"  # type: ignore[assignment]
    """`auto` undoes what is shown to do harm, and never ends a run. A number is a limit on the KL to the reference,
    in nats per token or choice, which only a rising reward lifts (docs/concepts/training.md#the-kl-safeguard).
    `None` turns both off."""

    target_gap: NonNegative | None = None
    """Training stops once the `stop_metric`, what an agent could still gain in the reward's units, stays
    below this (docs/reference/papers.md#dice-ft). 0 only logs it, and `None` turns it off."""
    mirror_steps: Count | None = None
    """Log how closely an update follows the exact mirror step, every this many steps. Each time costs one more
    batch of rollouts and three passes over it. `None` turns this off."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for _, names in self._implications():
            for name in names:
                if getattr(self, name) == "auto":
                    setattr(self, name, FIXED[name])
        if self.beliefs == "encoder" and self.aggregation == "critic":
            raise UserError(
                "With beliefs=encoder the critic reads no whole answer, so it cannot score one. Choose another "
                "aggregation, or set beliefs=hidden_states."
            )
        if self.alpha_low != "auto":
            lows, highs = map(self.per_agent, ("alpha_low", "alpha_high"))
            if any(low > high for low, high in zip(lows, highs, strict=True)):
                raise UserError("alpha_low is above alpha_high. For one temperature, set both to it.")

    @property
    def blend(self) -> float | Auto:
        """`group_weight`, with `None` resolved."""
        if self.group_weight is not None:
            return self.group_weight
        return "auto" if self._changed(_OF_THE_CRITIC) else 1.0

    @property
    def learns_beliefs(self) -> bool:
        """Whether `beliefs`, with `None` resolved, is the encoder."""
        if self.beliefs is None:
            return self.preset == "paper" and self.aggregation != "critic"
        return self.beliefs == "encoder"

    @property
    def side_effects(self) -> list[str]:
        """In words, what the given settings change beyond what they name. Released recipes rely on it."""
        if self.preset == "paper":
            return []
        sentences = []
        for causes, names in self._implications():
            fixed = [f"{name}={FIXED[name]}" for name in names if getattr(self, name) == FIXED[name]]
            if fixed and names != ("warmup_steps",):  # a schedule that is named has no warm-up, as in TRL
                sentences.append(
                    f"With {' and '.join(causes)} set, `auto` stands for the paper's fixed values, and this run "
                    f"has {', '.join(fixed)}. Give any of them another value to change it."
                )
        if self.group_weight is None and (causes := self._changed(_OF_THE_CRITIC)):
            sentences.append(
                f"With {' and '.join(causes)} set, the critic is trained and enters the advantages, as with "
                "group_weight=auto. Set group_weight=1 to keep it out."
            )
        return sentences

    def _implications(self) -> list[tuple[list[str], tuple[str, ...]]]:
        """The settings that differ from their defaults, and those that are not `auto` for that reason."""
        # An α comes last, since the others fix it.
        of_alpha = self._changed(_OF_THE_TEMPERATURES) or self._changed(("alpha_low", "alpha_high"))
        implications = [
            (of_alpha, ("alpha_low", "alpha_high", "kl_coef", "reference_rate", "choice_entropy")),
            (self._changed(("lr_scheduler_type",)), ("warmup_steps",)),
            (self._changed(("max_kl_budget", "max_rollbacks")), ("kl_budget",)),
        ]
        return [(causes, names) for causes, names in implications if causes]

    def _changed(self, names: tuple[str, ...]) -> list[str]:
        return [name for name in names if getattr(self, name) != getattr(DiceFTConfig, name)]
