"""The four games of LLM-Coordination (section 6.5.2)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any, ClassVar

from pydantic import Field

from dice.data.reading import Rows
from dice.errors import UserError, suggest
from dice.extras import require
from dice.tasks.benchmarks.base import Benchmark, Split
from dice.tasks.benchmarks.coordination.capture import Capture
from dice.tasks.benchmarks.coordination.escape import Escape
from dice.tasks.benchmarks.coordination.hanabi import Hanabi, HanabiRules
from dice.tasks.benchmarks.coordination.overcooked import LAYOUTS, Overcooked
from dice.tasks.benchmarks.text_game import GAME_SETTINGS, ListedMoves, Turns
from dice.tasks.environment import EnvironmentFactory


@dataclass(kw_only=True)
class CoordinationGame(ListedMoves):
    """It has no data: episodes differ by their seeds, and those of training are never those of evaluation.

    An agent sees the rules, the state that it may know, and the end of the log of moves. In Hanabi, an illegal
    reply discards the oldest card, or gives a hint if the rules forbid that. In the other games, it waits.
    """

    # The log of moves is the public stream, and no coordinator speaks (section 6.1.2).
    team_settings: ClassVar[dict[str, Any]] = {
        **GAME_SETTINGS,
        "num_agents": 2,
        "coordinator": False,
        "max_stream_length": 400,
    }

    episodes: Annotated[int, Field(ge=1, le=100_000)] = 20
    """The number of evaluation episodes."""

    def rows(self, source: str | None, split: Split) -> Rows:
        if source:
            raise UserError("This game reads no data. Remove `data`; benchmark_options.episodes sets its size.")
        return [{"id": f"{split}-{number}"} for number in range(self.episodes)]


@dataclass(kw_only=True)
class CollabCapture(CoordinationGame):
    """Two players corner a thief in nine rooms, with two doors that are worked by buttons.

    Random players catch him in most games, so the reward is speed: 1 for a catch on the first turn, and 1 /
    `max_turns` less for each further one. `success` says whether he was caught, and `turns_to_success` counts the
    turns of those games. Without `random_starts`, a greedy team plays the same game every time.
    """

    max_turns: Turns = 30
    """The most turns in a game."""
    random_starts: bool = False
    """Whether the starting rooms are drawn at random."""

    def environment(self) -> EnvironmentFactory:
        return partial(Capture, self.max_turns, self.random_starts, self.offers_choices)


@dataclass(kw_only=True)
class CollabEscape(CoordinationGame):
    """Two players earn 1 if they repair two generators and reach a gate in time.

    `success` says whether they did, `turns_to_success` counts the turns of those games, and `caught` says whether
    the killer ended the game.
    """

    max_turns: Turns = 50
    """The most turns in a game."""
    random_starts: bool = False
    """Whether the starting rooms are drawn at random."""

    def environment(self) -> EnvironmentFactory:
        return partial(Escape, self.max_turns, self.random_starts, self.offers_choices)


@dataclass(kw_only=True)
class HanabiBenchmark(CoordinationGame):
    """Hanabi for two to five agents. Each card that is stacked earns its share of the full score.

    `score` counts the stacked cards, `lost_all_lives` says whether the game ended so, and `hint_efficiency` is the
    number of cards stacked for each hint given.
    """

    colours: Annotated[int, Field(ge=1, le=5)] = 5
    """The number of colours in the deck."""
    ranks: Annotated[int, Field(ge=2, le=5)] = 5
    """The number of ranks per colour."""
    hand_size: Annotated[int, Field(ge=1, le=5)] | None = None
    """The number of cards in a hand. `None` is 5, or 4 with more than three players."""
    hint_tokens: Annotated[int, Field(ge=1, le=20)] = 8
    """The number of hint tokens."""
    lives: Annotated[int, Field(ge=1, le=20)] = 3
    """The number of misplays that end the game."""
    zero_on_loss: bool = False
    """Whether losing the last life scores 0, as in OpenSpiel. Otherwise the stacked cards count, as in
    LLM-Coordination."""

    @property
    def rules(self) -> HanabiRules:
        return HanabiRules(
            self.colours, self.ranks, self.hand_size, self.hint_tokens, self.lives, self.zero_on_loss
        )

    def environment(self) -> EnvironmentFactory:
        require("pyspiel", "hanabi")
        return partial(Hanabi, self.rules, self.offers_choices)


@dataclass(kw_only=True)
class OvercookedBenchmark(CoordinationGame):
    """Two chefs serve soups, each of which earns 1.

    A chef names an errand, such as "put the onion in pot 1", and is walked there by the shortest way. It is asked
    again when the errand is done, blocked or no longer possible.

    `score` counts 20 points a soup, and `score/LAYOUT` does so for one layout. `collisions` counts the ticks in
    which a chef had to stop for the other, and `handoffs` the things that one left on a counter and the other took.
    `idle_share` is the share of the chefs' ticks that they stood still.
    """

    episodes: Annotated[int, Field(ge=1, le=100_000)] = 4
    """The number of evaluation episodes per layout."""
    layouts: Annotated[list[str], Field(min_length=1)] | str = field(default_factory=lambda: list(LAYOUTS))
    """The kitchens to play in. By default they are all five."""
    ticks: Turns = 400
    """The length of a game."""
    shaped_reward: bool = True
    """Whether training also rewards the steps toward a soup. Evaluation counts soups alone."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.layouts = [self.layouts] if isinstance(self.layouts, str) else self.layouts
        if unknown := [layout for layout in self.layouts if layout not in LAYOUTS]:
            raise UserError(f"Unknown layout '{unknown[0]}'. {suggest(unknown[0], LAYOUTS)}")

    def rows(self, source: str | None, split: Split) -> Rows:
        is_shaped = self.shaped_reward and split == "train"
        return [
            {"id": f"{layout}-{row['id']}", "layout": layout, "shaped_reward": is_shaped}
            for row in super().rows(source, split)
            for layout in self.layouts
        ]

    def environment(self) -> EnvironmentFactory:
        require("overcooked", "overcooked")
        return partial(Overcooked, self.ticks, self.offers_choices)


BENCHMARKS: dict[str, Callable[..., Benchmark]] = {
    "hanabi": HanabiBenchmark,
    "overcooked": OvercookedBenchmark,
    "collab-capture": CollabCapture,
    "collab-escape": CollabEscape,
}
