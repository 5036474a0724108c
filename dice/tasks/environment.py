"""Tasks of several steps. docs/guides/tasks.md#environments has an example."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

TEAM = "*team"  # as an observer: every agent sees it, and their aggregated answer is the one move
HOST = "*host"  # as an observer: the coordinator's frozen model replies, as a character that is not trained


@dataclass(frozen=True)
class Observation:
    """What one agent is shown when it must move.

    Args:
        text: What the agent reads.
        choices: The legal moves. `None` lets it write freely.
        max_tokens: The most tokens in this move, in place of `max_completion_length`.
        takes_any_reply: Whether a reply that is not among the choices reaches `step` as it was written. Otherwise a
            random legal move stands in for it.
    """

    text: str
    choices: Sequence[str] | None = None
    max_tokens: int | None = None
    takes_any_reply: bool = False


@dataclass(frozen=True)
class Transition:
    """What an environment returns from a step.

    Args:
        observations: What each agent that moves next is shown, by name. With none, the episode ends.
        reward: The team's reward for this step, or each agent's by name.
        public: What all agents learn of this step.
        metrics: Figures about the episode so far. The last values count. `success` is reported as the
            accuracy. Without it, the episode's total reward is.
    """

    observations: Mapping[str, Observation] = field(default_factory=dict)
    reward: float | Mapping[str, float] = 0.0
    public: str = ""
    metrics: Mapping[str, float] = field(default_factory=dict)


class Environment(Protocol):
    """One episode. Those who get an observation move at once, so one at a time makes a game of turns.

    A small game may also have a static method `score_policy(agents, chances)` that returns exact figures by name,
    such as what a perfect opponent would win. `chances` takes pairs of an agent's name and an `Observation` with
    choices, and returns each one's chances of those choices. Trainers of adapters call the method before and after
    training and every `stability_steps` steps. It shows an agent nothing but the observation, so it needs
    `max_history_length=0` and `coordinator=False`, and suits games that announce nothing in public.
    `dice.tasks.bundled.poker` has an example.
    """

    def reset(self, row: Mapping[str, Any], agents: Sequence[str], seed: int) -> Mapping[str, Observation]:
        """Begin the episode, and return what those who move first are shown.

        Args:
            row: The episode's row of the data, which is empty if there is no data.
            agents: The agents' names.
            seed: The seed of the world. All rollouts of a row get the same one, which is the row's `seed` if it has
                that column.
        """

    def step(self, moves: Mapping[str, str]) -> Transition:
        """Apply the moves.

        Args:
            moves: The text of each observer's move, under the name that its observation had.
        """


EnvironmentFactory = Callable[[], Environment]
# For each agent and what it is shown, the chance of each of the choices. `score_policy` is given one.
Chances = Callable[[Sequence[tuple[str, Observation]]], list[list[float]]]
