"""How comparisons are chosen, and when they stop."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from dice.errors import UserError
from dice.options import Count, Options, Seed

MAX_POLICIES = 256
_DEFAULT_EPSILON = 0.05
_BUDGET_PER_POLICY = 1000

Method = Literal[
    "race", "unstructured", "structured", "round-robin", "random-pair", "epsilon-greedy", "double-thompson", "rucb"
]


@dataclass(kw_only=True)
class SelectionSettings(Options):
    """How sure a selection must be, and how it chooses what to compare."""

    hints: ClassVar[dict[str, str]] = {"confidence": "Give `delta`, the chance of error: 0.05 for 95%."}

    method: Method = "race"
    """The rule that chooses the next pairs to compare. In the `race`, the policy with the least evidence against it
    meets the leader. `unstructured` draws pairs in the shares that the LLM-PO paper proves to be optimal, and
    `structured` fits a Bradley-Terry model to the policies' `features`. `round-robin`, `random-pair`,
    `epsilon-greedy`, `double-thompson` and `rucb` are that paper's baselines."""
    delta: Annotated[float, Field(ge=1e-100, lt=0.5)] = 0.05
    """The largest allowed chance of a wrong claim. 0.05 gives 95% confidence."""
    epsilon: Annotated[float, Field(ge=0, lt=0.5)] | None = None
    """The race may stop once no policy scores more than ½ + `epsilon` against the winner. `None` is 0.05 for the
    race, and else 0. With 0, equal policies use up the whole file or the whole budget."""
    threshold: Literal["valid", "heuristic", "paper"] = "valid"
    """When methods other than the race stop. `valid` has a proof, which with `features` holds only if they explain
    the verdicts. `heuristic` follows the paper's experiments and has no proof. `paper` is the far higher threshold
    of its eq. 7."""
    scope: Literal["file", "traffic"] = "file"
    """What the claim is about: the given rows, or the traffic of which they are a random sample."""
    fixed_verdicts: bool | None = None
    """Whether two answers always get the same verdict, whichever is shown first. Then no pair is judged twice on a
    row. `None` assumes so only of a reward, and of a local model that judges in both orders."""
    budget: Count | None = None
    """The most comparisons, including those that cost nothing. `None` is 1,000 per policy."""
    batch_size: Annotated[int, Field(ge=1, le=4096)] = 8
    """The number of comparisons that are chosen at once. Larger batches generate faster, and waste a few."""
    seed: Seed = 0
    """The seed of the pairs, their order and their tasks."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method == "race" and self.threshold != "valid":
            raise UserError("The race has its own stop. Leave out `threshold`, or use method=unstructured.")
        if self.method != "race" and self.epsilon:
            raise UserError(f"Only the race can confirm within epsilon. Set epsilon=0 for {self.method}.")
        if self.method != "race" and self.scope != "file":
            raise UserError(
                f"Only the race can make a claim about the traffic. Leave out `scope` for {self.method}."
            )

    def budget_for(self, policies: int) -> int:
        """The budget, with its default filled in."""
        return self.budget or _BUDGET_PER_POLICY * policies

    @property
    def margin(self) -> float:
        """Epsilon, with its default filled in."""
        return _DEFAULT_EPSILON if self.epsilon is None and self.method == "race" else self.epsilon or 0.0

    def check_features(self, are_given: bool) -> None:
        if self.method == "structured" and not are_given:
            raise UserError("The structured method needs `features`: a row of numbers for each policy.")
        if are_given and self.method in ("race", "unstructured"):
            raise UserError(
                f"The method '{self.method}' uses no features. Leave them out, or use method=structured."
            )
        if are_given and self.threshold == "paper":
            raise UserError(
                "With features, the paper's threshold needs millions of verdicts. Use valid or heuristic."
            )
