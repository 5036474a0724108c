"""The paper's innovation contest (section 7): an all-pay auction with a fee, a reserve and a shared prize."""

from collections.abc import Iterable
from dataclasses import dataclass
from statistics import fmean
from typing import Any, ClassVar, Literal

import numpy as np

from dice.design.space import Design, Parameter
from dice.design.worlds.agents import Action, Values, View, WorldAgent
from dice.design.worlds.contest_theory import Equilibrium, Optimum, equilibrium, optimum
from dice.design.worlds.world import State, World
from dice.options import NonNegative, Options, Positive

_PERSONAS: dict[str, list[Any]] = {
    "gender": ["female", "male"],
    "risk_tolerance": [f"{level} of 7" for level in range(1, 8)],
    "competitiveness": [f"{level} of 7" for level in range(1, 8)],
    "reflection_test_score": [f"{level} of 3" for level in range(4)],
}


@dataclass(kw_only=True)
class Contest(World, Options):
    """Each round is a new contest among three. The objective is the effort of those who enter, or the winner's.

    Each contestant has a private ability, and may pay the `entry_fee` and make an effort. The highest effort wins
    the prize and the fees if it reaches the `reserve`. Otherwise each entrant gets the `shared_prize`. Agents that
    follow their rules play the equilibrium. The recipe `contest-lab` scores the paper's six designs, and
    `contest-explore` runs its search.
    """

    prefix: ClassVar[str] = "world_options."
    maximize = True
    has_memory = False
    description = (
        "Three contestants may pay an entry fee and make an effort. The highest effort wins a prize and all fees, "
        "if it reaches the reserve. If none does, each entrant gets the shared prize. The score is total effort."
    )

    liability: NonNegative = 40.0
    """The highest entry fee that may be asked (K in the paper)."""
    prize: Positive = 120.0
    """What the highest effort wins, beside the fees."""
    goal: Literal["total", "winner"] = "total"
    """Whose effort counts: that of all who enter, or the winner's, which is 0 if nobody reaches the reserve."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.goal == "winner":
            self.description = self.description.replace("total effort", "the winner's effort")
        most_effort = 2 * (self.prize + 2 * self.liability)  # more costs the ablest player all that it can win
        self.parameters = {
            "entry_fee": Parameter(0, self.liability) if self.liability else 0.0,
            "reserve": Parameter(0, most_effort),
            "shared_prize": Parameter(0, self.liability + self.prize / 3),
        }
        self.agents = [
            WorldAgent(
                f"contestant_{number}",
                role="You may enter a contest among three people. Effort costs you effort divided by ability.",
                attributes=_PERSONAS,
                design=(
                    f"Entry costs {{entry_fee}}. The highest effort wins {self.prize:g} and all fees, if it is at "
                    "least {reserve}. Otherwise each entrant gets {shared_prize}."
                ),
                actions={
                    "enter": Action("Do you enter?", choices=["no", "yes"]),
                    "effort": Action("How much effort do you make?", 0, most_effort),
                },
                rule=self._rational,
            )
            for number in (1, 2, 3)
        ]

    def optimum(self) -> Optimum:
        """The best design for rational players, in closed form."""
        return optimum(self.liability, self.prize, for_winner=self.goal == "winner")

    def rational_effort(self, design: Design) -> float:
        """The expected objective with rational players."""
        play = self._equilibrium(self.constrain(design))
        return play.winner_effort() if self.goal == "winner" else play.total_effort()

    def constrain(self, design: Design) -> Design:
        """Three shared prizes must be paid from the prize and the fees."""
        return {**design, "shared_prize": min(design["shared_prize"], design["entry_fee"] + self.prize / 3)}

    def start(self, rng: np.random.Generator) -> Values:
        return {"ability": {agent.name: 1 + rng.random() for agent in self.agents}}

    def perceive(self, agent: str, state: State) -> Values:
        return {"your_ability": state.variables["ability"][agent], "lowest_possible": 1, "highest_possible": 2}

    def advance(self, state: State, design: Design, rng: np.random.Generator) -> None:
        """Record entry, and the entrants' effort, by the middle of each tenth of ability (figures 9 and 12)."""
        bands: dict[str, list[Values]] = {}
        for name, ability in state.variables["ability"].items():
            bands.setdefault(f"{int(10 * ability) / 10 + 0.05:.2f}", []).append(state.actions[name])
        efforts = {band: _efforts(actions) for band, actions in bands.items()}
        state.variables["entry_by_ability"] = {band: len(efforts[band]) / len(bands[band]) for band in bands}
        state.variables["effort_by_ability"] = {band: fmean(made) for band, made in efforts.items() if made}

    def objective(self, state: State, design: Design) -> float:
        efforts = _efforts(state.actions.values())
        if self.goal == "winner":
            return max((effort for effort in efforts if effort >= design["reserve"]), default=0.0)
        return sum(efforts)

    def _equilibrium(self, design: Design) -> Equilibrium:
        return equilibrium(design["entry_fee"], design["reserve"], design["shared_prize"], self.prize)

    def _rational(self, view: View, rng: np.random.Generator) -> Values:
        play, ability = self._equilibrium(view.design), view.observation["your_ability"]
        enters = rng.random() < play.idle_entry or ability > play.cutoff
        return {"enter": "yes" if enters else "no", "effort": play.effort(ability)}


def _efforts(actions: Iterable[Values]) -> list[float]:
    return [action["effort"] for action in actions if action["enter"] == "yes"]
