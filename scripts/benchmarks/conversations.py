"""The speed benchmark's cases in which a conversation grows turn by turn: a program for DICE, and rollouts for TRL.

In `agent`, one agent is given a looked-up text after each reply. In `conversation`, two agents answer each other.
An agent's view is the chat as that agent sees it: its own system prompt, what it heard, and what it said.
"""

import zlib
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

QUESTIONS_NEEDED = 400


@dataclass(frozen=True)
class Workload:
    systems: dict[str, str]  # each agent's system prompt, in the order in which they speak
    hears: Callable[[str, Sequence[str]], str]  # what the next speaker is told, from the question and all replies
    turns: int  # of each agent

    @property
    def speakers(self) -> list[str]:
        return list(self.systems) * self.turns


def agent(texts: Sequence[str], turns: int) -> Workload:
    library = texts[20:QUESTIONS_NEEDED]

    def hears(question: str, replies: Sequence[str]) -> str:
        if not replies:
            return question
        return "Found: " + library[checksum(replies[-1]) % len(library)]

    system = "You look things up, one query a turn. Earlier questions, for their style:\n" + "\n".join(texts[:8])
    return Workload({"agent": system}, hears, turns)


def conversation(texts: Sequence[str], turns: int) -> Workload:
    def hears(question: str, replies: Sequence[str]) -> str:
        if len(replies) < 2:  # each agent is told the question on its first turn
            return "\n\n".join([question, *replies])
        return replies[-1]

    systems = {
        "solver": "You solve a problem, one step a turn. Earlier problems:\n" + "\n".join(texts[:4]),
        "checker": "You check each step of a solution. Earlier problems:\n" + "\n".join(texts[4:8]),
    }
    return Workload(systems, hears, turns)


WORKLOADS = {"agent": agent, "conversation": conversation}


def checksum(text: str) -> int:
    return zlib.crc32(text.encode())


def score(last_reply: str) -> float:
    """Rewards differ within a group whatever the model says, so that every rollout has to be trained on."""
    return checksum(last_reply) % 5 / 4


def tree_size(sequences: Iterable[list[int]]) -> int:
    """The tokens in the prefix tree. In sorted order, a sequence shares most with the one before it."""
    size = 0
    previous: list[int] = []
    for sequence in sorted(sequences):
        shared = 0
        while shared < len(previous) and previous[shared] == sequence[shared]:
            shared += 1
        size += len(sequence) - shared
        previous = sequence
    return size


@dataclass
class Player(ABC):
    """What both sides have in common. It counts the tokens of the rollouts since the last `clear`."""

    workload: Workload
    tokenizer: Any
    reply_tokens: int
    written: int = 0
    views: list[Any] = field(default_factory=list)

    def clear(self) -> None:
        self.written, self.views = 0, []

    @abstractmethod
    def distinct(self) -> int:
        """The size of the prefix tree of the views, summed over the adapters."""


class DicePlayer(Player):
    async def play(self, question: str, client: Any) -> float:
        chats = {name: [{"role": "system", "content": system}] for name, system in self.workload.systems.items()}
        replies: list[str] = []
        for name in self.workload.speakers:
            chat = chats[name]
            chat.append({"role": "user", "content": self.workload.hears(question, replies)})
            response = await client.chat.completions.create(model=name, messages=chat, max_tokens=self.reply_tokens)
            replies.append(response.choices[0].message.content)
            chat.append({"role": "assistant", "content": replies[-1]})
            self.written += response.usage.completion_tokens
        self.views += chats.items()
        return score(replies[-1])

    def distinct(self) -> int:
        # Each agent has an adapter of its own, so it shares no work with another.
        by_agent = defaultdict(list)
        for name, chat in self.views:
            by_agent[name].append(self.tokenizer.apply_chat_template(chat)["input_ids"])
        return sum(tree_size(sequences) for sequences in by_agent.values())


@dataclass
class MaskedView:
    """An agent's view as TRL trains on it: one sequence, in which the mask is 1 on what the agent wrote."""

    prompt: list[int] = field(default_factory=list)
    completion: list[int] = field(default_factory=list)
    mask: list[int] = field(default_factory=list)
    logprobs: list[float] = field(default_factory=list)  # vLLM's, and 0 where it gave none

    @property
    def tokens(self) -> list[int]:
        return self.prompt + self.completion

    def extend(self, tokens: Sequence[int], is_written: bool, logprobs: Sequence[float] = ()) -> None:
        self.logprobs += logprobs or [0.0] * len(tokens)
        self.completion += tokens
        self.mask += [int(is_written)] * len(tokens)


@dataclass
class Rollout:
    question: str
    views: dict[str, MaskedView] = field(default_factory=lambda: defaultdict(MaskedView))
    replies: list[str] = field(default_factory=list)


class TRLPlayer(Player):
    """One adapter plays every agent, and each view is read once in training. TRL has no cheaper way to do this."""

    def rows(self, questions: Sequence[str]) -> list[dict[str, str]]:
        """A row for each question and agent, so that a view is compared with the same agent's other views."""
        return [{"prompt": f"{name}:{question}"} for question in questions for name in self.workload.systems]

    def roll_out(self, prompts: Sequence[str], trainer: Any) -> dict[str, Any]:
        """TRL's `rollout_func`. A prompt comes once per sample, and the agents' nth samples are one rollout."""
        rollouts: dict[tuple[str, int], Rollout] = {}
        samples: dict[str, int] = defaultdict(int)
        asked = []
        for prompt in prompts:
            name, _, question = prompt.partition(":")
            asked.append((name, rollouts.setdefault((question, samples[prompt]), Rollout(question))))
            samples[prompt] += 1

        for name in self.workload.speakers:
            self._take_turn(name, list(rollouts.values()), trainer)

        self.views = [rollout.views[name] for name, rollout in asked]
        return {
            "prompt_ids": [view.prompt for view in self.views],
            "completion_ids": [view.completion for view in self.views],
            "env_mask": [view.mask for view in self.views],
            "logprobs": [view.logprobs for view in self.views] if trainer.use_vllm else None,
            "last_reply": [rollout.replies[-1] for _, rollout in asked],
        }

    @staticmethod
    def reward(last_reply: Sequence[str], **_: Any) -> list[float | None]:
        return [score(reply) for reply in last_reply]

    def distinct(self) -> int:
        return tree_size(view.tokens for view in self.views)

    def _take_turn(self, name: str, rollouts: Sequence[Rollout], trainer: Any) -> None:
        for rollout in rollouts:
            self._tell(name, rollout)
        prompts = [rollout.views[name].tokens for rollout in rollouts]
        if trainer.use_vllm:
            _, replies, logprobs, *_ = trainer.vllm_generation.generate(prompts, None, num_generations=1)
        else:
            replies, logprobs = self._generate(prompts, trainer.model), [[] for _ in prompts]
        for rollout, reply, ranked in zip(rollouts, replies, logprobs, strict=True):
            rollout.views[name].extend(reply, is_written=True, logprobs=[each[0] for each in ranked])
            rollout.replies.append(self.tokenizer.decode(reply, skip_special_tokens=True))
            self.written += len(reply)

    def _generate(self, prompts: list[list[int]], model: Any) -> list[list[int]]:
        batch = self.tokenizer.pad({"input_ids": prompts}, padding_side="left", return_tensors="pt").to(
            model.device
        )
        output = model.generate(**batch, max_new_tokens=self.reply_tokens, do_sample=True, top_k=0, use_cache=True)
        end, replies = self.tokenizer.eos_token_id, output[:, batch["input_ids"].shape[1] :].tolist()
        return [reply[: reply.index(end) + 1] if end in reply else reply for reply in replies]  # less the padding

    def _tell(self, name: str, rollout: Rollout) -> None:
        """Add what the agent hears to its view. Earlier tokens stay as they were sampled."""
        view = rollout.views[name]
        heard = {"role": "user", "content": self.workload.hears(rollout.question, rollout.replies)}
        if not view.prompt:
            chat = [{"role": "system", "content": self.workload.systems[name]}, heard]
            view.prompt = self.tokenizer.apply_chat_template(chat, add_generation_prompt=True)["input_ids"]
            return
        # The template's text between two replies is whatever follows a stand-in for the first.
        chat = [{"role": "user", "content": "?"}, {"role": "assistant", "content": "STAND-IN"}, heard]
        text = self.tokenizer.apply_chat_template(chat, add_generation_prompt=True, tokenize=False)
        between = text.partition("STAND-IN")[2]
        if view.completion[-1] == self.tokenizer.eos_token_id:
            between = between.removeprefix(self.tokenizer.eos_token)
        view.extend(self.tokenizer.encode(between, add_special_tokens=False), is_written=False)
