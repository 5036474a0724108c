"""The paper's sustainable supply chain (example 1 and EC.1): a carbon tax and a consumer subsidy."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dice.design.space import Design, Parameter
from dice.design.worlds.agents import Action, Values, View, WorldAgent
from dice.design.worlds.world import State, World
from dice.options import NonNegative, Options

_BASELINE_EMISSIONS, _LEAST_EMISSIONS = 8.0, 3.0
_ADVERTS = ("a plain notice", "a good product at a fair price", "a superb product that helps the planet")
_ACTIONS = {
    "technology": Action("How much do you invest in clean technology?", 2, 5, points=4),
    "wholesale_price": Action("What wholesale price do you set?", 6, 8, points=5),
    "marketing": Action("How much do you spend on marketing?", 20, 30, points=6),
    "retail_price": Action("What retail price do you set?", 12, 15, points=4),
    "willingness_to_pay": Action("What is the most you would pay for a unit?", 15, 18, points=4),
    "quantity": Action("How many units do you buy?", 5, 15, points=6),
}


def _towards(view: View, rng: np.random.Generator, name: str, target: float) -> float:
    """Halfway from last round's action to the target, with noise of 5% of the range."""
    low, high = _ACTIONS[name].bounds
    return min(max((view.memory["action"][name] + target) / 2 + 0.05 * (high - low) * rng.normal(), low), high)


def _manufacturer(view: View, rng: np.random.Generator) -> Values:
    tax_per_unit = view.design["tax"] * view.observation["emissions"]
    return {
        "technology": _towards(view, rng, "technology", 2 + 0.75 * tax_per_unit),
        "wholesale_price": _towards(view, rng, "wholesale_price", 6 + 0.4 * tax_per_unit),
    }


def _retailer(view: View, rng: np.random.Generator) -> Values:
    offer = view.inbox["manufacturer"]
    return {
        "marketing": _towards(view, rng, "marketing", 20 + 10 * offer["emissions_cut"]),
        "retail_price": _towards(view, rng, "retail_price", offer["wholesale_price"] + 6.5),
    }


def _consumer(view: View, rng: np.random.Generator) -> Values:
    offer = view.inbox["retailer"]
    worth = _towards(
        view, rng, "willingness_to_pay", 15 + 2 * offer["emissions_cut"] + 0.1 * (offer["marketing"] - 20)
    )
    surplus = worth - offer["retail_price"] + view.design["subsidy"]
    return {"willingness_to_pay": worth, "quantity": _towards(view, rng, "quantity", 5 + 1.2 * surplus)}


@dataclass(kw_only=True)
class SupplyChain(World, Options):
    """A manufacturer, a retailer and a consumer act in turn. The objective is the policymaker's cost.

    That cost is the public deficit and pollution, minus welfare. The parameters are a carbon `tax` and a `subsidy`.
    """

    prefix: ClassVar[str] = "world_options."
    description = (
        "A manufacturer sells through a retailer to a consumer. The manufacturer pays a tax on its emissions, and "
        "the consumer gets a subsidy on each unit. The score is public deficit and pollution, less welfare."
    )

    production_cost: NonNegative = 1.5
    """The cost of making one unit."""
    technology_cost: NonNegative = 0.75
    """The cost of cleaner technology is half of this times the square of its level."""
    first_emissions: NonNegative = _BASELINE_EMISSIONS
    """The level of emissions before the first round."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.parameters = {"tax": Parameter(0, 1), "subsidy": Parameter(0, 5)}
        self.agents = [
            WorldAgent(
                "manufacturer",
                role="You are a manufacturer who seeks profit.",
                design="You pay a carbon tax of {tax} on each unit of emissions.",
                actions={name: _ACTIONS[name] for name in ("technology", "wholesale_price")},
                sends={"retailer": ["wholesale_price", "emissions_cut"]},
                rule=_manufacturer,
            ),
            WorldAgent(
                "retailer",
                role="You are a retailer who seeks profit.",
                attributes={"willingness_to_collaborate": ["high", "moderate", "low"]},
                actions={name: _ACTIONS[name] for name in ("marketing", "retail_price")},
                sends={
                    "consumer": ["retail_price", "marketing", "emissions_cut", "advert"],
                    "manufacturer": ["sales"],
                },
                stage=1,
                rule=_retailer,
            ),
            WorldAgent(
                "consumer",
                role="You are a consumer.",
                attributes={"attitude": ["eco-aware", "eco-neutral", "eco-skeptical"]},
                design="You get a subsidy of {subsidy} for each unit you buy.",
                actions={name: _ACTIONS[name] for name in ("willingness_to_pay", "quantity")},
                sends={"retailer": ["quantity"]},
                stage=2,
                rule=_consumer,
            ),
        ]

    def start(self, rng: np.random.Generator) -> Values:
        return {"emissions": self.first_emissions}

    def perceive(self, agent: str, state: State) -> Values:
        return {"emissions": state.variables["emissions"]} if agent == "manufacturer" else {}

    def react(self, agent: str, state: State, design: Design, rng: np.random.Generator) -> None:
        variables, action = state.variables, state.actions[agent]
        if agent == "manufacturer":
            excess = variables["emissions"] * (1 + 0.5 * rng.normal()) - _LEAST_EMISSIONS
            variables["emissions"] = max(
                variables["emissions"] - 0.05 * excess * math.log1p(action["technology"]), 0
            )
            variables["emissions_cut"] = 1 - variables["emissions"] / _BASELINE_EMISSIONS
        elif agent == "retailer":
            variables["advert"] = _ADVERTS[min(int(0.3 * (action["marketing"] - 20)), 2)]
        else:
            variables["sales"] = action["quantity"]

    def objective(self, state: State, design: Design) -> float:
        """Prices cancel out of the sum of the two profits and the consumer's surplus (EC.1.2)."""
        made, sold, bought = (state.actions[agent.name] for agent in self.agents)
        emitted = state.variables["emissions"] * bought["quantity"]
        spending = design["subsidy"] * bought["quantity"] - design["tax"] * emitted
        margin = (bought["willingness_to_pay"] - self.production_cost) * bought["quantity"]
        welfare = margin + spending - 0.5 * self.technology_cost * made["technology"] ** 2 - sold["marketing"]
        fiscal = spending**1.2 if spending > 0 else (-spending) ** 0.8
        return fiscal + 0.05 * emitted**1.2 - welfare
