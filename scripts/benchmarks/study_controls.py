"""DICE-PC on four small games in which agents affect each other. Scores are exact, not sampled.

A decision layer starts with even chances, which would already solve the hide and seek of small_games.py. It
also picks among actions that are the same for both agents. So these games are its own.

python scripts/benchmarks/study_controls.py [GAME ...] [--units 1 100 0.01] [--seeds 0 1 2] [--set key=json ...]
"""

import argparse
import json
import logging
import random
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import permutations, product
from statistics import fmean
from typing import Any

from tokenizers import Tokenizer, models
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

from dice import Observation, Transition
from dice.control.candidates import Situation
from dice.trainers import DicePCConfig, DicePCTrainer

MOVES = ("a", "b", "c", "d")
Seen = dict[str, Observation]
Chances = Callable[[int, str], list[float]]


class Game:
    """Two agents. Each move is one action of the layer, so the model has no say."""

    moves: Sequence[str] = MOVES[:2]
    agents: Sequence[str]
    unit = 1.0

    def ask(self, seat: int, text: str) -> Seen:
        return {self.agents[seat]: Observation(text, choices=self.moves)}

    def end(self, first: float, second: float) -> Transition:
        return Transition(reward={self.agents[0]: self.unit * first, self.agents[1]: self.unit * second})


class Seek(Game):
    """One hides in one of three places, and one seeks. A find in the first place counts double. Exploitability."""

    moves, prizes = MOVES[:3], (1, 0.5, 0.5)

    def reset(self, row: Mapping[str, Any], agents: Sequence[str], seed: int) -> Seen:
        self.agents = agents
        return self.ask(0, "go") | self.ask(1, "go")

    def step(self, moves: Mapping[str, str]) -> Transition:
        hidden, sought = (moves[agent] for agent in self.agents)
        found = (hidden == sought) * self.prizes[self.moves.index(hidden)]
        return self.end(1 - found, found)

    @classmethod
    def score(cls, chances: Chances) -> float:
        hider, seeker = ([p * prize for p, prize in zip(chances(i, "go"), cls.prizes, strict=True)] for i in (0, 1))
        return max(hider) - min(seeker)


class Kuhn(Game):
    """Kuhn poker, where a passes and b bets. Exploitability: the mean gain of a best response."""

    def reset(self, row: Mapping[str, Any], agents: Sequence[str], seed: int) -> Seen:
        self.agents, self.cards, self.history = agents, random.Random(seed).sample("JKL", 2), ""
        return self.ask(0, f"{self.cards[0]} go")

    def step(self, moves: Mapping[str, str]) -> Transition:
        self.history += next(iter(moves.values()))
        if (won := self.winnings(self.cards, self.history)) is not None:
            return self.end(won, -won)
        seat = len(self.history) % 2
        return Transition(self.ask(seat, f"{self.cards[seat]} go{self.history}"))

    @staticmethod
    def winnings(cards: Sequence[str], history: str) -> int | None:
        high = 1 if cards[0] > cards[1] else -1
        return {"aa": high, "bb": 2 * high, "abb": 2 * high, "ba": 1, "aba": -1}.get(history)

    @classmethod
    def score(cls, chances: Chances) -> float:
        states = [list(product("JKL", histories)) for histories in (("", "ab"), ("a", "b"))]
        played = {(c, h): chances(seat, f"{c} go{h}")[1] for seat in (0, 1) for c, h in states[seat]}

        def value(bets: Mapping[tuple[str, str], float], cards: Sequence[str], history: str = "") -> float:
            if (won := cls.winnings(cards, history)) is not None:
                return won
            bet = bets[cards[len(history) % 2], history]
            return bet * value(bets, cards, history + "b") + (1 - bet) * value(bets, cards, history + "a")

        def values(seat: int) -> Iterator[float]:
            for pure in product((0, 1), repeat=6):
                bets = played | dict(zip(states[seat], pure, strict=True))
                yield fmean(value(bets, cards) for cards in permutations("JKL", 2))

        return (max(values(0)) - min(values(1))) / 2


class Signal(Game):
    """One sees one of four things and says one of four words, and the other names the thing. Accuracy."""

    moves = MOVES

    def reset(self, row: Mapping[str, Any], agents: Sequence[str], seed: int) -> Seen:
        self.agents, self.thing = agents, random.Random(seed).choice(MOVES)
        return self.ask(0, f"see {self.thing}")

    def step(self, moves: Mapping[str, str]) -> Transition:
        if self.agents[0] in moves:
            return Transition(self.ask(1, f"hear {moves[self.agents[0]]}"))
        return self.end(*[moves[self.agents[1]] == self.thing] * 2)

    @staticmethod
    def score(chances: Chances) -> float:
        heard = [chances(1, f"hear {word}") for word in MOVES]
        return fmean(
            sum(said * named[i] for said, named in zip(chances(0, f"see {thing}"), heard, strict=True))
            for i, thing in enumerate(MOVES)
        )


class Stakes(Game):
    """Both a earns 0.1 in 85% of cases, and both b earns 1 in the rest, unseen. The return, at best 0.15."""

    def reset(self, row: Mapping[str, Any], agents: Sequence[str], seed: int) -> Seen:
        self.agents = agents
        self.wanted, self.prize = ("b", 1.0) if random.Random(seed).random() < 0.15 else ("a", 0.1)
        return self.ask(0, "go") | self.ask(1, "go")

    def step(self, moves: Mapping[str, str]) -> Transition:
        return self.end(*[self.prize * (set(moves.values()) == {self.wanted})] * 2)

    @staticmethod
    def score(chances: Chances) -> float:
        first, second = (chances(seat, "go")[1] for seat in (0, 1))
        return 0.15 * first * second + 0.085 * (1 - first) * (1 - second)


GAMES = {game.__name__.lower(): game for game in (Seek, Kuhn, Signal, Stakes)}


def train(game: Any, unit: float, seed: int, settings: dict[str, Any]) -> tuple[float, float, int]:
    """The trained team's score as it samples, its score with the best controls, and the steps that it took."""
    words = Tokenizer(models.WordLevel({word: i for i, word in enumerate(["<eos>", "?", *MOVES])}, unk_token="?"))
    config = AutoConfig.for_model(
        "llama", vocab_size=32, hidden_size=8, intermediate_size=8, num_hidden_layers=1, num_attention_heads=1
    )
    controls: dict[str, Any] = {
        "actions": [{"instruction": move, "moves": move} for move in game.moves],
        **{"temperature": (0, 0), "top_p": (1, 1), "repetition_penalty": (1, 1)},
        **{"belief_width": 16, "belief_layers": 1, "belief_tokens": 8},
    }
    sizes = {"max_steps": 60, "prompts_per_step": 32, "num_generations": 2, "replay_batch_size": 128}
    plain = {"coordinator": False, "max_history_length": 0, "max_stream_length": 0, "eval_episodes": 0}
    with tempfile.TemporaryDirectory() as folder:
        run = {"output_dir": folder, "num_agents": 2, "seed": seed, "discount": 1, "disable_tqdm": True}
        keys: dict[str, Any] = {"controls": controls, "learning_rate": 1e-3, **run, **sizes, **plain, **settings}
        trainer = DicePCTrainer(
            AutoModelForCausalLM.from_config(config),
            args=DicePCConfig(**keys),
            environment=type(game.__name__, (game,), {"unit": unit}),
            processing_class=PreTrainedTokenizerFast(tokenizer_object=words, eos_token="<eos>"),
        )
        steps = trainer.train().global_step
    layer: Any = trainer.team.decision_layer

    def chances(seat: int, text: str) -> list[float]:
        situations = [Situation(seat, text, tuple(range(len(game.moves))))]
        return layer.chances(situations, layer.appraise(situations)[1])[0].tolist()

    def best(seat: int, text: str) -> list[float]:
        sampled = chances(seat, text)
        return [float(i == sampled.index(max(sampled))) for i in range(len(sampled))]

    return game.score(chances), game.score(best), steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("games", nargs="*", default=list(GAMES))
    parser.add_argument("--units", nargs="+", type=float, default=[1.0])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--set", nargs="+", default=[], help="settings of DicePCConfig, as key=json")
    options = parser.parse_args()
    settings = {key: json.loads(value) for key, value in (pair.split("=") for pair in options.set)}
    logging.disable(logging.WARNING)
    for name, unit in product(options.games, options.units):
        print(f"{name} ×{unit:g}")
        for seed in options.seeds:
            sampled, greedy, steps = train(GAMES[name], unit, seed, settings)
            print(f"  seed {seed}: {sampled:.3f} sampled, {greedy:.3f} greedy, {steps} steps", flush=True)


if __name__ == "__main__":
    main()
