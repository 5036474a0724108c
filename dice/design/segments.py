"""A world's time segments, in the form that `dice.simulation.estimate_chain` takes."""

from collections.abc import Mapping
from typing import Any

from dice.design.ledger import Ledger
from dice.design.space import Space
from dice.design.worlds.acting import ActingSettings, ActionChooser, engine_for
from dice.design.worlds.simulator import Branch, Simulator, failure_of
from dice.design.worlds.world import World, check_world
from dice.engine.connect import Model
from dice.errors import UserError, suggest
from dice.options import takes_settings
from dice.seeds import derive_seed
from dice.simulation.segments import Segments


@takes_settings(ActingSettings)
def world_segments(
    world: World,
    variable: str,
    design: Mapping[str, float] | None = None,
    model: Model | None = None,
    **settings: Any,
) -> Segments:
    """Make the function that `estimate_chain` takes from a world. All segments of a stage play as one batch.

    Whatever else agents would remember, their last action included, is lost at the start of a segment. The estimate
    is then biased without warning, so compare it with a few whole paths from `evaluate` before you trust it.

    Args:
        world: The world. Each segment is a new chain of it, in which only `variable` and the round are set.
        variable: The world's variable that is the chain's state.
        design: The parameters' values. Those left out take their start.
        model: The model that plays the agents. With `None` they follow their rules.
    """
    check_world(world, has_model=model is not None)
    if not world.has_memory:
        raise UserError("A world without memory starts every round afresh, so it has no time segments.")
    chosen, acting, ledger = Space(world.parameters).complete(design or {}), ActingSettings(**settings), Ledger()
    engine = engine_for(model, acting)
    simulator = Simulator(world, ActionChooser(engine, acting, ledger) if engine else None, ledger, seed=0)
    if variable not in (known := simulator.start(0).variables):
        raise UserError(f"The world has no variable '{variable}'. {suggest(variable, known)}")

    def simulate(starts: list[Any], times: list[int], rounds: int, seed: int) -> list[Any]:
        branches = []
        for number, (start, time) in enumerate(zip(starts, times, strict=True)):
            state = simulator.start(derive_seed(seed, number))
            state.round, state.variables[variable] = time, start
            branches.append(Branch(state, chosen, derive_seed(seed, number)))
        played = simulator.run(branches, rounds)
        if failure := failure_of(played):
            raise UserError(failure)
        ends = [trajectory.state.variables[variable] for trajectory in played]
        return [tuple(end) if isinstance(end, list) else end for end in ends]

    return simulate
