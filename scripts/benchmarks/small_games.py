"""Five small games in which agents affect each other, two trials of the paper's parts, and their exact scores.

The players are LoRA agents on a tiny random Llama. A `policy(agent, text, options)` gives their chances.
"""

import random
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from statistics import fmean
from typing import Any

import pyspiel
from open_spiel.python.algorithms.exploitability import exploitability
from open_spiel.python.policy import TabularPolicy

from dice import Observation, Transition

Policy = Callable[[int, str, Sequence[str]], list[float]]
Seen = dict[str, Observation]

THINGS, WORDS = [f"o{i}" for i in range(4)], [f"w{i}" for i in range(4)]
VOCABULARY = ["<eos>", "<unk>", *"JQKpb", "see", "hear", "go", *(f"{c}{i}" for c, i in product("ow", range(8)))]


class SmallGame:
    steps: int
    players = 2
    is_zero_sum = False

    def __init__(self, unit: float = 1.0):
        self.unit = unit  # of the rewards

    def reset(self, row: Mapping[str, Any], agents: Sequence[str], seed: int) -> Seen:
        self.agents = list(agents)
        return self.deal(random.Random(seed))

    def deal(self, chance: random.Random) -> Seen:
        raise NotImplementedError

    def ends(self, *rewards: float) -> Transition:
        """With one reward for the team, or one per agent."""
        each = rewards if len(rewards) > 1 else rewards * len(self.agents)
        return Transition(
            reward={agent: self.unit * reward for agent, reward in zip(self.agents, each, strict=True)}
        )

    @classmethod
    def score(cls, policy: Policy) -> float:
        raise NotImplementedError


class HideAndSeek(SmallGame):
    """Three places. The score is what the two would gain by best responses, together."""

    steps, is_zero_sum = 100, True

    def deal(self, chance: random.Random) -> Seen:
        return dict.fromkeys(self.agents, Observation("go", THINGS[:3]))

    def step(self, moves: Mapping[str, str]) -> Transition:
        hidden, sought = moves.values()
        return self.ends(hidden != sought, hidden == sought)

    @classmethod
    def score(cls, policy: Policy) -> float:
        return max(policy(0, "go", THINGS[:3])) - min(policy(1, "go", THINGS[:3]))


class KuhnPoker(SmallGame):
    """OpenSpiel deals, referees and gives the exploitability."""

    steps, is_zero_sum = 150, True
    rules = pyspiel.load_game("kuhn_poker")

    def deal(self, chance: random.Random) -> Seen:
        self.state = self.rules.new_initial_state()
        for card in chance.sample(range(3), 2):
            self.state.apply_action(card)
        return self._asked()

    def step(self, moves: Mapping[str, str]) -> Transition:
        [move] = moves.values()
        self.state.apply_action("pb".index(move))
        return self.ends(*self.state.returns()) if self.state.is_terminal() else Transition(self._asked())

    def _asked(self) -> Seen:
        return {self.agents[self.state.current_player()]: Observation(self._text(self.state), ["p", "b"])}

    @staticmethod
    def _text(state: Any) -> str:
        card, *bids = state.information_state_string()
        return " ".join(["JQK"[int(card)], *bids, "go"])

    @classmethod
    def score(cls, policy: Policy) -> float:
        table = TabularPolicy(cls.rules)
        for row, state in zip(table.action_probability_array, table.states, strict=True):
            row[:] = policy(state.current_player(), cls._text(state), "pb")
        return float(exploitability(cls.rules, table))


class HiddenStakes(SmallGame):
    """Unseen, 15% of the worlds give 1 for two b's, and the rest 0.1 for two p's. The best return is 0.15."""

    steps = 60

    def deal(self, chance: random.Random) -> Seen:
        self.is_rare = chance.random() < 0.15
        return dict.fromkeys(self.agents, Observation("hear go", ["p", "b"]))

    def step(self, moves: Mapping[str, str]) -> Transition:
        played = "".join(moves.values())
        return self.ends(played == "bb" if self.is_rare else 0.1 * (played == "pp"))

    @classmethod
    def score(cls, policy: Policy) -> float:
        first, second = (policy(agent, "hear go", "pb") for agent in range(2))
        return 0.085 * first[0] * second[0] + 0.15 * first[1] * second[1]


class Signalling(SmallGame):
    """One sees a thing and says a word, and the other names the thing. The score is the greedy accuracy."""

    steps = 80

    def deal(self, chance: random.Random) -> Seen:
        self.thing = chance.choice(THINGS)
        return {self.agents[0]: Observation(f"see {self.thing}", WORDS)}

    def step(self, moves: Mapping[str, str]) -> Transition:
        [move] = moves.values()
        if move in WORDS:
            return Transition({self.agents[1]: Observation(f"hear {move}", THINGS)})
        return self.ends(move == self.thing)

    @classmethod
    def score(cls, policy: Policy) -> float:
        said = [_likeliest(policy, 0, f"see {thing}", WORDS) for thing in THINGS]
        return fmean(_likeliest(policy, 1, f"hear {w}", THINGS) == t for w, t in zip(said, THINGS, strict=True))


class Crowd(SmallGame):
    """Eight agents each name a thing, and all get the share who are right. The score is the greedy accuracy."""

    steps, players = 10, 8

    def deal(self, chance: random.Random) -> Seen:
        self.shown = [chance.randrange(4) for _ in self.agents]
        return {a: Observation(f"see {THINGS[i]}", WORDS) for a, i in zip(self.agents, self.shown, strict=True)}

    def step(self, moves: Mapping[str, str]) -> Transition:
        return self.ends(fmean(moves[a] == WORDS[i] for a, i in zip(self.agents, self.shown, strict=True)))

    @classmethod
    def score(cls, policy: Policy) -> float:
        cases = product(range(cls.players), zip(THINGS, WORDS, strict=True))
        return fmean(_likeliest(policy, agent, f"see {thing}", WORDS) == word for agent, (thing, word) in cases)


class VisibleLuck(SmallGame):
    """A coin that the agent can see pays 0 or 5, and its own pick pays 1. The score is the chance of that pick."""

    steps, players = 25, 1

    def deal(self, chance: random.Random) -> Seen:
        self.is_lucky = random.random() < 0.5  # not from the seed, which the rollouts of a prompt share
        return {self.agents[0]: Observation(f"{'JK'[self.is_lucky]} go", WORDS)}

    def step(self, moves: Mapping[str, str]) -> Transition:
        [move] = moves.values()
        return self.ends(5 * self.is_lucky + (move == WORDS[self.is_lucky]))

    @classmethod
    def score(cls, policy: Policy) -> float:
        return fmean(policy(0, f"{'JK'[luck]} go", WORDS)[luck] for luck in range(2))


class WidePicks(SmallGame):
    """Two agents each name a thing among 16 words, for a reward each. The score is the chance of being right."""

    steps = 30
    options = VOCABULARY[-16:]

    def deal(self, chance: random.Random) -> Seen:
        self.shown = [chance.randrange(4) for _ in self.agents]
        return {
            a: Observation(f"see {THINGS[i]}", self.options) for a, i in zip(self.agents, self.shown, strict=True)
        }

    def step(self, moves: Mapping[str, str]) -> Transition:
        return self.ends(*(moves[a] == WORDS[i] for a, i in zip(self.agents, self.shown, strict=True)))

    @classmethod
    def score(cls, policy: Policy) -> float:
        cases = product(range(cls.players), zip(THINGS, WORDS, strict=True))
        return fmean(policy(a, f"see {thing}", cls.options)[cls.options.index(word)] for a, (thing, word) in cases)


def _likeliest(policy: Policy, agent: int, text: str, options: Sequence[str]) -> str:
    chances = policy(agent, text, options)
    return options[chances.index(max(chances))]


GAMES: dict[str, type[SmallGame]] = {
    "seek": HideAndSeek,
    "kuhn": KuhnPoker,
    "signal": Signalling,
    "stakes": HiddenStakes,
    "crowd": Crowd,
    "luck": VisibleLuck,
    "wide": WidePicks,
}
