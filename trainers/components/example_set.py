"""The examples of a supervised run: those that each agent's model can be trained on, and those held out."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from dice.engine.decoding.given_replies import span_of
from dice.engine.local import LocalEngine
from dice.engine.records import Span
from dice.errors import PromptTooLongError, UserError
from dice.runs.identity import digest
from dice.team.examples import Entry, Example, LeftOut, Record, describe_left_out, records_of
from dice.team.team import Team
from dice.terminal import counted, printable
from dice.trainers.sft_config import SFTConfig

logger = logging.getLogger(__name__)

_MOST_HELD_OUT = 256


class ExampleSet:
    """Tokens are made again for each step, as those of a whole log would not fit in memory."""

    def __init__(self, team: Team, args: SFTConfig, train: Iterable[Entry], held_out: Iterable[Entry] | None):
        self._team, self._args, self._agents = team, args, {agent.name: agent for agent in team.agents}
        self._left_out, self._too_long_to_say = LeftOut(), Counter[str]()
        records = self.usable(train, self._left_out, args.min_reward)
        if not records:
            reasons = describe_left_out(self._left_out.by_reason) or ["The data holds no reply."]
            mend = "Give each of `agents` its name in the data, or a `match`." * (
                "no_agent" in self._left_out.by_reason
            )
            raise UserError(f"There is no call to train on. {' '.join(reasons)} {mend}".strip())
        self._left_out_of_evaluation = LeftOut()
        if held_out is None:
            self.train, self.held_out = _split(records, args.held_out_share)
        else:
            self.train, self.held_out = (
                records,
                self.usable(held_out, self._left_out_of_evaluation, args.min_reward),
            )

    def engine_of(self, agent: str) -> LocalEngine:
        return self._team.local_engine(self._agents[agent].model)

    def span(self, example: Example) -> Span:
        request = replace(example.request, adapter=self._agents[example.agent].adapter_name)
        return span_of(self.engine_of(example.agent).codec, request, example.reply)

    def usable(self, entries: Iterable[Entry], left_out: LeftOut, min_reward: float | None) -> list[Record]:
        records = records_of(entries, self._team.agents, min_reward, left_out)
        for record in records:
            record.examples = [example for example in record.examples if self._is_usable(example, left_out)]
        return [record for record in records if record.examples]

    def _is_usable(self, example: Example, left_out: LeftOut) -> bool:
        limit = self._args.max_length
        if example.agent not in self._args.learners:
            left_out.add("frozen", example.name)
            return False
        try:
            span = self.span(example)
        except UserError as error:
            reason = "too_long" if isinstance(error, PromptTooLongError) else "unreadable"
            left_out.add(reason, example.name, str(error).partition(". ")[0])
            return False
        if limit and (length := len(span.prompt) + len(span.tokens)) > limit:
            left_out.add("too_long", example.name, f"It has {length:,} tokens, and max_length is {limit:,}")
            return False
        if len(span.tokens) > self._team.settings.sampling.of(example.agent).max_tokens:
            self._too_long_to_say[example.agent] += 1
        return True

    @property
    def figures(self) -> dict[str, Any]:
        """For the run's result."""
        train, held_out = _calls(self.train), _calls(self.held_out)
        return {
            "records": len(self.train),
            "agents": {
                name: {"calls": train[name], "held_out_calls": held_out[name]} for name in self._args.learners
            },
            "left_out": self._left_out.by_reason,
            "left_out_of_evaluation": self._left_out_of_evaluation.by_reason,
            "digest": digest(repr([(each.name, each.reply) for record in self.train for each in record.examples])),
        }

    def say_what_it_holds(self) -> None:
        train, held_out = _calls(self.train), _calls(self.held_out)
        counts = ", ".join(f"{train[name]:,} of {name}" for name in self._args.learners)
        logger.info("Training on %s, with these calls: %s.", counted(len(self.train), "record"), counts)
        warnings = describe_left_out(self._left_out.by_reason)
        warnings += [
            f"Evaluation data: {each}" for each in describe_left_out(self._left_out_of_evaluation.by_reason)
        ]
        for name in self._args.learners:
            if not train[name]:
                warnings.append(f"'{name}' has no call to learn from. Check its name and its `match`.")
            elif not held_out[name] and self._args.held_out_share:
                warnings.append(f"No call of '{name}' is held out, so it gets no held-out loss. Give more records.")
            if count := self._too_long_to_say[name]:
                warnings.append(
                    f"{count:,} of the replies of '{name}' are longer than max_completion_length, which would cut "
                    "them short unless a call sets max_tokens. Raise it."
                )
        for warning in warnings:
            logger.warning("%s", printable(warning))


def _calls(records: Sequence[Record]) -> Counter[str]:
    return Counter(example.agent for record in records for example in record.examples)


def _split(records: list[Record], share: float) -> tuple[list[Record], list[Record]]:
    """By their keys, which are digests, so that every seed holds out the same and no row is on both sides."""
    room, chosen = min(int(share * len(records)), _MOST_HELD_OUT), set()
    for key, count in sorted(Counter(record.key for record in records).items()):
        if count <= room:
            chosen.add(key)
            room -= count
    return [each for each in records if each.key not in chosen], [each for each in records if each.key in chosen]
