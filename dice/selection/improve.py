"""Better system prompts, proposed by the `gepa` package on the training rows.

The method is that of "GEPA: Reflective Prompt Evolution Can Outperform Reinforcement Learning".
"""

import logging
import math
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from pydantic import Field

from dice.engine.records import Engine, Request, Sampling
from dice.engine.settings import Server
from dice.errors import UserError
from dice.extras import require
from dice.options import Count, Options
from dice.policies.policy import Answer
from dice.runs.journal import Journal, Record
from dice.seeds import derive_seed
from dice.selection.judges.duel import Question, as_text
from dice.thoughts import after_thinking

logger = logging.getLogger(__name__)
_PART = "system_prompt"
_RANKINGS = 8  # that the budget would cover, which sets the number of rows on which prompts are ranked

Attempt = Callable[[str, Sequence[Question], int], list[Answer]]  # (prompt, questions, seed) -> scored answers


@dataclass(kw_only=True)
class ImproveSettings(Options):
    """How GEPA proposes system prompts."""

    prefix: ClassVar[str] = "improve."

    model: str | Server | None = None
    """The model that reads the policy's answers and writes new prompts. By default it is the policy's own, but
    give the most capable one that you can."""
    budget: Annotated[int, Field(ge=16)] = 600
    """The answers on training rows after which no new prompt is begun. Prompts are ranked on an eighth as many
    rows."""
    candidates: Annotated[int, Field(ge=1, le=32)] = 1
    """How many of the best prompts meet the starting one on the evaluation rows. The winner must beat the
    other new ones too."""
    max_tokens: Count = 1024
    """The most tokens in which the model writes a prompt."""


class _Escape(BaseException):
    """GEPA logs an `Exception` of its model and goes on, which would spend the budget on a server that is down."""


class PromptImprover:
    """GEPA's adapter. Every answer and reflection is in the journal, so a resumed run replays them for nothing.

    Args:
        settings: The budget, and how many prompts are wanted.
        questions: The training rows.
        attempt: Answers some of them under a system prompt, each with its reward.
        engine: The model that writes prompts.
        journal: The run's.
        seed: For GEPA, the answers and the reflections.
    """

    propose_new_texts = None  # GEPA's own reflection is used

    def __init__(
        self,
        settings: ImproveSettings,
        questions: Sequence[Question],
        attempt: Attempt,
        engine: Engine,
        journal: Journal,
        seed: int,
    ):
        self.settings, self.questions, self.attempt = settings, questions, attempt
        self.engine, self.journal, self.seed = engine, journal, seed
        self._gepa = require("gepa", "gepa")
        self._known = {(r["tried"], each["row"]): each for r in journal.records for each in r.get("attempts", [])}
        self._replies = {(r["reflection"], r["asked"]): r["reply"] for r in journal.records if "reflection" in r}
        self._reflections = 0
        self._tried: dict[str, None] = {}  # in order

    def propose(self, start: str, best_reward: float | None) -> list[str]:
        """The best prompts other than `start`. Rows that all have the `best_reward` are not reflected on."""
        rows, budget = list(range(len(self.questions))), self.settings.budget
        ranked_on = random.Random(self.seed).sample(rows, min(len(rows), budget // _RANKINGS))
        try:
            found = self._gepa.optimize(
                {_PART: start},
                trainset=rows,
                valset=ranked_on,
                adapter=self,
                reflection_lm=self._reflect,
                skip_perfect_score=best_reward is not None,
                perfect_score=best_reward or 0,
                max_metric_calls=budget,
                logger=self,
                seed=self.seed,
            )
        except _Escape as escape:
            raise escape.args[0] from None
        order = sorted(range(len(found.candidates)), key=lambda i: -found.val_aggregate_scores[i])
        # GEPA drops a prompt on the word of three rows, so the dropped ones stand in if too few were kept.
        ranked = dict.fromkeys([*(found.candidates[i][_PART] for i in order), *reversed(self._tried)])
        if prompts := [prompt for prompt in ranked if prompt.strip() not in ("", start.strip())]:
            return prompts[: self.settings.candidates]
        raise UserError(
            "GEPA wrote no new prompt. Give a more capable `improve.model`."
            if self._reflections
            else "GEPA had nothing to improve: the starting prompt got every training row right that it was shown."
        )

    def evaluate(self, batch: list[int], candidate: Mapping[str, str], capture_traces: bool = False) -> Any:
        prompt = candidate[_PART]
        self._tried[prompt] = None
        if missing := [row for row in dict.fromkeys(batch) if (prompt, row) not in self._known]:
            with _escaping():
                made = self.attempt(
                    prompt, [self.questions[row] for row in missing], derive_seed(self.seed, *missing)
                )
                attempts = [_attempt(row, answer) for row, answer in zip(missing, made, strict=True)]
                self.journal.append([{"tried": prompt, "attempts": attempts}])
            self._known |= {(prompt, each["row"]): each for each in attempts}
        attempts = [self._known[prompt, row] for row in batch]
        worst = min([0, *(each["reward"] for each in attempts if each["reward"] is not None)])
        scores = [worst if each["reward"] is None else each["reward"] for each in attempts]
        return self._gepa.EvaluationBatch([each["text"] for each in attempts], scores, attempts)

    def make_reflective_dataset(self, candidate: Any, eval_batch: Any, components_to_update: Any) -> Record:
        return {_PART: [self._example(each) for each in eval_batch.trajectories]}

    def log(self, message: str) -> None:
        logger.debug("GEPA: %s", message)

    def _example(self, attempt: Record) -> Record:
        question, reward = self.questions[attempt["row"]], attempt["reward"]
        feedback = "This reply could not be scored." if reward is None else f"The reward was {reward:.4g}."
        if (reference := question.row.get("answer")) is not None:
            feedback += f" The reference answer is: {reference}"
        return {"Input": as_text(question.prompt), "Reply": attempt["text"], "Feedback": feedback}

    def _reflect(self, prompt: str) -> str:
        self._reflections += 1
        if (key := (self._reflections, prompt)) not in self._replies:
            sampling, seed = Sampling(max_tokens=self.settings.max_tokens), derive_seed(self.seed, key[0])
            with _escaping():
                [[reply]] = self.engine.generate(
                    [Request([{"role": "user", "content": prompt}], sampling=sampling, seed=seed)]
                )
                tokens = reply.prompt_tokens + reply.completion_tokens
                self.journal.append(
                    [{"reflection": key[0], "asked": prompt, "reply": reply.text, "tokens": tokens}]
                )
            self._replies[key] = reply.text
        return after_thinking(self._replies[key])


def cost_of_proposals(records: Sequence[Record]) -> dict[str, int]:
    attempts = [each for record in records for each in record.get("attempts", [])]
    reflections = [record for record in records if "reflection" in record]
    tokens = sum(each["tokens"] for each in (*attempts, *reflections))
    return {"answers": len(attempts), "reflections": len(reflections), "tokens": tokens}


def _attempt(row: int, answer: Answer) -> Record:
    reward = answer.reward if answer.reward is not None and math.isfinite(answer.reward) else None
    return {
        "row": row,
        "text": answer.text,
        "reward": reward,
        "tokens": answer.prompt_tokens + answer.completion_tokens,
    }


@contextmanager
def _escaping() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise _Escape(error) from error
