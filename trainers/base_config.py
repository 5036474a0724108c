"""Settings that trainers share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field, FiniteFloat

from dice.errors import UserError
from dice.options import Ablation, Count, Natural, NonNegative, Positive, Seed, Share
from dice.team.settings import TeamSettings, Texts

_BATCH = "A step is one batch of rollouts: set prompts_per_step, and micro_batch_tokens for memory."


def _path_to_text(value: Any) -> Any:
    return str(value) if isinstance(value, Path) else value


@dataclass
class TrainingConfig(TeamSettings):
    """The settings that every trainer has."""

    method: ClassVar[str]
    hints: ClassVar[dict[str, str]] = {
        "per_device_train_batch_size": _BATCH,
        "gradient_accumulation_steps": _BATCH,
        "num_train_epochs": "Set max_steps.",
        "bf16": "Set precision; by default it follows the device.",
        "fp16": "Set precision; by default it follows the device.",
    }

    output_dir: Annotated[str, BeforeValidator(_path_to_text), Field(min_length=1)] = "out"
    """The folder that receives the team, its checkpoints and its logs (docs/guides/runs.md). A recipe defaults to
    `runs/NAME`."""
    overwrite: bool = False
    """Whether to replace a run that is already in `output_dir`."""
    seed: Seed = 0
    """The seed of the initial weights, the order of the data and the samples."""
    max_steps: Count = 200
    """The number of training steps. A step samples one batch of rollouts and learns from it."""
    prompts_per_step: Count = 8
    """The number of prompts in a step, over all processes."""
    num_generations: Count = 8
    """The number of rollouts of the whole team per prompt. They form that prompt's group."""
    use_cpu: bool = False
    """Whether to train on the CPU even if there is a GPU."""
    ddp_timeout: Count = 1800
    """The seconds for which a process waits for the others, as in transformers. Raise it if one process's rollouts
    or rewards can take longer."""

    reward_weights: list[FiniteFloat] | None = None
    """One weight per reward function. By default each is 1."""
    paid_by: Literal["own_answer", "team_answer"] = "own_answer"
    """Which answer an agent's reward is computed from: `own_answer`, or `team_answer` to give every agent the
    team's reward."""
    discount: Share = 0.99
    """The factor by which a later reward counts less, per step of an episode."""
    recombined_credit: bool = False
    """Whether to credit an answer with its mean reward beside all of its teammates' samples. This lowers variance,
    and costs more calls of the reward, of copies of the environment, or of the program and its tools
    (docs/guides/training.md#credit)."""
    max_game_outcomes: Count = 512
    """The most combinations of answers that `recombined_credit` scores per prompt, or replays of a program.
    Beyond that, it takes so many."""
    stability_steps: Count | None = 10
    """The number of steps between estimates of whether the team could settle in more than one way
    (docs/concepts/training.md#stability). `None` turns them off."""

    logging_steps: Count = 1
    """The number of steps between logged lines. A line holds one step's figures, not an average."""
    eval_steps: Count | None = None
    """The number of steps between evaluations during training. `None` turns those off."""
    eval_episodes: Natural = 64
    """The number of held-out episodes to evaluate on, for an environment with no evaluation data."""
    save_steps: Count = 50
    """The number of steps between checkpoints."""
    save_total_limit: Count | None = 2
    """The number of checkpoints to keep. `None` keeps all."""
    keep_best: bool = False
    """Whether to save the team that scored best on the evaluation rows, in place of the last. The team is scored
    every `eval_steps`, or else every `save_steps`, and the best checkpoint is never deleted."""
    log_rollouts: bool | Natural | Literal["sample"] = "sample"
    """Which rollouts to write to `rollouts/`, with all their calls: `true` for all, `false` for none, or so many of
    each step. `sample` is the best and the worst of one row, in at most 17 steps and 9 MB."""
    report_to: Texts | None = None
    """The Transformers loggers to report to, such as `tensorboard` or `wandb`."""
    run_name: str | None = None
    """The run's name in those loggers."""
    disable_tqdm: bool = False
    """Whether to hide the progress bar."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.temperature == 0:
            raise UserError("Training learns from differing samples, so temperature must be above 0.")
        if self.recombined_credit and not self.answers_are_independent:
            raise UserError("recombined_credit needs protocol=one_shot, and another aggregation than the judge.")

    @property
    def steps_between_evaluations(self) -> int | None:
        return self.eval_steps or (self.save_steps if self.keep_best else None)

    @property
    def learners(self) -> list[str]:
        return [agent.name for agent in self.members]

    @property
    def answers_are_independent(self) -> bool:
        """Whether any answer can be set beside any teammate's, with no call to a model."""
        return self.protocol == "one_shot" and self.aggregation != "judge"

    def per_agent(self, name: str) -> list[float]:
        value, count = getattr(self, name), len(self.learners)
        if isinstance(value, list) and len(value) != count:
            raise UserError(f"{name} lists {len(value)} values for {count} agents. Give one number, or one each.")
        return value if isinstance(value, list) else [value] * count


@dataclass(kw_only=True)
class EquilibriumConfig(TrainingConfig):
    """The settings that DICE-FT and DICE-PC share, and the baselines lack."""

    alpha_multiplier: Ablation[NonNegative] = 1.0
    """A factor on every α, the weight of the regulariser. 0 trains without one."""
    max_adaptive_alpha: Positive | None = None
    """If set, α is raised to match how strongly the agents' choices affect each other, up to this cap
    (docs/reference/papers.md#equilibria-and-mirror-steps)."""
    stop_metric: Ablation[Literal["regularised_gap", "abr"]] = "regularised_gap"
    """The metric that `target_gap` applies to. `abr` is the paper's best-response gap. It leaves out the
    regulariser, and so stays above 0 at an equilibrium."""
    mixer: Ablation[bool] = True
    """Whether to learn the mixer, a small network that weighs each agent's part in the team's value. Without it
    every weight is 1, so α applies exactly."""
    clusters: Ablation[Count | list[Annotated[list[str], Field(min_length=1)]]] = 1
    """The groups of agents that each get a mixer of their own: a number of groups, or lists of agents' names
    (docs/reference/papers.md#the-hierarchy)."""
    gate_temperature: Ablation[Positive] = 1.0
    """The temperature of the softmax that weighs the clusters. A higher one keeps their weights more even."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.clusters, int):
            if self.clusters > max(len(self.learners), 1):
                raise UserError(f"There are more clusters than the {len(self.learners)} agents. Ask for fewer.")
        elif sorted(name for cluster in self.clusters for name in cluster) != sorted(self.learners):
            raise UserError(f"Put each of {', '.join(self.learners)} in exactly one of the clusters.")
        if len(self.cluster_members) > 1 and self.mixer is False:
            raise UserError("Clusters are part of the mixer, which is off. Set mixer=true, or clusters=1.")
        if self.max_adaptive_alpha and not (self.stability_steps and self.answers_are_independent):
            raise UserError("max_adaptive_alpha needs readings: stability_steps, protocol=one_shot and no judge.")

    @property
    def cluster_members(self) -> list[list[int]]:
        """As indices of the learners. A number of clusters splits them evenly, in order."""
        if isinstance(self.clusters, list):
            return [[self.learners.index(name) for name in cluster] for cluster in self.clusters]
        count = len(self.learners)
        return [[i for i in range(count) if i * self.clusters // count == k] for k in range(self.clusters)]
