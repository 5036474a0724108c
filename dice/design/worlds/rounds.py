"""One round of one branch, in the paper's order of events: perceive, read messages, act, send, remember."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dice.design.failures import DesignError, blaming_world, finite
from dice.design.space import Design
from dice.design.worlds.agents import Values, View, WorldAgent
from dice.design.worlds.world import State, World, plain_copy
from dice.errors import UserError, suggest


def new_state(world: World, rng: np.random.Generator, cast: np.random.Generator, number: int = 0) -> State:
    """`cast` draws the agents' attributes."""
    attributes = {
        agent.name: {name: kinds[int(cast.random() * len(kinds))] for name, kinds in agent.attributes.items()}
        for agent in world.agents
    }
    actions = {a.name: {name: action.default for name, action in a.actions.items()} for a in world.agents}
    memory = {
        name: {"observation": {}, "inbox": {}, "action": dict(action)} if world.has_memory else {}
        for name, action in actions.items()
    }
    return State(number, dict(world.start(rng)), attributes, actions, memory)


class WorldRound:
    """It changes the state that it is given."""

    def __init__(self, world: World, state: State, design: Design, seed: int):
        self.world, self.design, self.seed = world, design, seed
        self.rng = np.random.default_rng([seed, state.round])
        self.state = state
        self._views: dict[str, View] = {}
        if not world.has_memory:
            with blaming_world(design):
                self.state = new_state(world, self.rng, self.rng, state.round)

    def view(self, agent: WorldAgent) -> View:
        state, name = self.state, agent.name
        observation = plain_copy(dict(self.world.perceive(name, state)))
        inbox = self._inbox(name, before=agent.stage)
        self._views[name] = View(self.design, state.attributes[name], observation, inbox, state.memory[name])
        return self._views[name]

    def follow_rule(self, agent: WorldAgent) -> Values:
        assert agent.rule
        chosen = agent.rule(self.view(agent), self.rng)
        try:
            return {name: action.read(chosen[name])[0] for name, action in agent.actions.items()}
        except (KeyError, TypeError, ValueError) as error:
            raise (DesignError if isinstance(error, ValueError) else UserError)(
                f"The rule of '{agent.name}' returned {repr(chosen)[:80]}. Return a valid value for each of: "
                f"{', '.join(agent.actions)}."
            ) from None

    def take(self, actions: Mapping[str, Values]) -> None:
        """The actions of one stage."""
        self.state.actions.update(actions)
        for name in actions:
            self.world.react(name, self.state, self.design, self.rng)

    def close(self) -> float:
        state = self.state
        self.world.advance(state, self.design, self.rng)
        for name, view in self._views.items() if self.world.has_memory else ():
            inbox = self._inbox(name, before=np.inf)
            state.memory[name] = {"observation": view.observation, "inbox": inbox, "action": state.actions[name]}
        state.round += 1
        return finite(self.world.objective(state, self.design), self.design)

    def _inbox(self, receiver: str, before: float) -> dict[str, Values]:
        return {
            sender.name: {name: self._sent(sender.name, name) for name in sender.sends[receiver]}
            for sender in self.world.agents
            if sender.stage < before and receiver in sender.sends
        }

    def _sent(self, sender: str, name: str) -> Any:
        actions, variables = self.state.actions[sender], self.state.variables
        if name in actions:
            return actions[name]
        if name not in variables:
            hint = suggest(name, [*actions, *variables])
            raise UserError(f"'{sender}' sends '{name}', which is neither its action nor a variable. {hint}")
        return plain_copy(variables[name])  # the world may go on to change it in place
