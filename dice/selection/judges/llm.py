"""A language model as the judge: by likelihood if it is local, by what it writes if it is on a server."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from dice.data.template import fields_of, fill
from dice.engine.records import Completion, Engine, Request, Sampling
from dice.engine.settings import EngineSettings, Server
from dice.errors import UserError
from dice.options import Count, Options
from dice.selection.judges.duel import Duel, Verdict
from dice.selection.judges.functions import AutomaticJudge, harden, merge
from dice.thoughts import after_thinking

_TEMPLATE = (
    "Two assistants answered the same task. Judge which answer is more correct and more helpful. Their order and "
    "their length do not matter.\n\nTask:\n{prompt}\n\nAnswer A:\n{first}\n\nAnswer B:\n{second}"
)
_PICK = "Which answer is better, A or B?"
_WRITE = 'Give your reasons in a sentence or two. End with the line "Verdict: A", "Verdict: B" or "Verdict: tie".'
_SCORES = {"a": 1.0, "b": 0.0, "tie": 0.5}
_NAME = r"(?:(?:answer|assistant)\s)?(a|b|tie)"
_STATED = re.compile(rf"verdict(?: is)?\W{{1,8}}{_NAME}(?=[^\w\n]{{0,8}}$|[.,;*\]])", re.IGNORECASE | re.MULTILINE)
_BARE = re.compile(rf"\W*{_NAME}\W*", re.IGNORECASE)


@dataclass(kw_only=True)
class ModelJudgeSettings(Options):
    """A language model as the judge of two answers."""

    prefix: ClassVar[str] = "judge."

    model: str | Server
    """The judge's hub id, folder or server. A local model is read by its likelihood of "A" against "B", and a
    server writes its reasons and a verdict. A reply without a verdict is a tie, and the run stops if more than
    about one in twenty are such."""
    template: str = _TEMPLATE
    """The judge's prompt, with `{first}` as answer A, `{second}` as answer B, and perhaps `{prompt}` and other
    columns. The request for a verdict is added."""
    both_orders: bool = True
    """Whether to judge each pair in both orders, and merge the two into one verdict."""
    max_tokens: Count = 512
    """The most tokens in a server's reply, or in a local model's thought, after which it is made to pick."""
    chat_template_kwargs: dict[str, Any] = field(default_factory=dict)
    """Keywords for a local model's chat template, such as `{enable_thinking: false}`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not {"first", "second"} <= set(fields_of(self.template)):
            raise UserError("The judge's template must show {first} as answer A and {second} as answer B.")

    @property
    def columns(self) -> list[str]:
        return [name for name in fields_of(self.template) if name not in ("prompt", "first", "second")]

    @property
    def engine_settings(self) -> EngineSettings:
        return EngineSettings(chat_template_kwargs=self.chat_template_kwargs)


class ModelJudge(AutomaticJudge):
    def __init__(self, settings: ModelJudgeSettings, engine: Engine):
        self.settings, self.engine, self._writes = settings, engine, isinstance(settings.model, Server)
        self._looks = self._unreadable = 0

    def settle(self, duels: Sequence[Duel]) -> list[Verdict]:
        if not self.settings.both_orders:
            return [Verdict(harden(look.score), look.details) for look in self.look(duels)]
        looks = self.look([*duels, *(duel.swapped() for duel in duels)])
        return [
            Verdict(
                merge(shown.score, swapped.score),
                {key: n + swapped.details[key] for key, n in shown.details.items()},
            )
            for shown, swapped in zip(looks, looks[len(duels) :], strict=False)
        ]

    def look(self, duels: Sequence[Duel]) -> list[Verdict]:
        """A local model's score is its chance of choosing A, after its thought if it has one."""
        replies = [reply for [reply] in self.engine.generate([self._request(duel) for duel in duels])]
        scores = [read_verdict(reply.text) if self._writes else _chance_of_first(reply) for reply in replies]
        self._check_readable(
            [reply for reply, score in zip(replies, scores, strict=True) if score is None], len(duels)
        )
        return [
            Verdict(
                0.5 if score is None else score,
                {"tokens": reply.prompt_tokens + reply.completion_tokens, "unreadable": int(score is None)},
            )
            for reply, score in zip(replies, scores, strict=True)
        ]

    def _request(self, duel: Duel) -> Request:
        shown = {**duel.row, "prompt": duel.task, "first": duel.first.text, "second": duel.second.text}
        question = f"{fill(self.settings.template, shown)}\n\n{_WRITE if self._writes else _PICK}"
        greedy = Sampling(max_tokens=self.settings.max_tokens, temperature=0)
        asked, choices = [{"role": "user", "content": question}], None if self._writes else ("A", "B")
        return Request(asked, sampling=greedy, choices=choices, limit_name="judge.max_tokens")

    def _check_readable(self, unreadable: Sequence[Completion], looks: int) -> None:
        """A reply without a verdict is a tie. Many of them would make all policies look equal."""
        self._looks, self._unreadable = self._looks + looks, self._unreadable + len(unreadable)
        if unreadable and self._unreadable > 2 + self._looks / 20:
            raise UserError(
                f"{self._unreadable} of the judge's {self._looks} replies gave no verdict. Raise judge.max_tokens, "
                f"or choose another judge. One ended: {unreadable[-1].text[-120:]!r}"
            )


def read_verdict(reply: str) -> float | None:
    """The first answer's score, from the last stated verdict or from a reply that is only a letter."""
    text = after_thinking(reply)
    said = _STATED.findall(text) or ([bare[1]] if len(text) < 100 and (bare := _BARE.fullmatch(text)) else [])
    return _SCORES.get(said[-1].casefold()) if said else None


def _chance_of_first(pick: Completion) -> float:
    chance = math.exp(pick.logprobs[0])
    return chance if pick.text == "A" else 1 - chance
