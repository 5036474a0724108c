"""`select`: policies answer, a judge compares, and the best is saved."""

import logging
import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from dice.data.stream import Row
from dice.engine.settings import Server
from dice.errors import UserError, about
from dice.extras import require
from dice.options import keys_of, takes_settings
from dice.policies.policy import Answer, Policy
from dice.policies.reader import SharedKeys, read_policies
from dice.policies.run import PolicyRecipe, PolicyRun, storable
from dice.runs.identity import code_name, digest, model_name
from dice.runs.journal import Journal, Record, read_journal
from dice.runs.storage import remove, to_json, write_text
from dice.seeds import derive_seed
from dice.selection.features import features_of
from dice.selection.improve import ImproveSettings, PromptImprover, cost_of_proposals
from dice.selection.judges.duel import Judge, Question
from dice.selection.judges.functions import RewardJudge, RuleJudge
from dice.selection.judges.llm import ModelJudge, ModelJudgeSettings
from dice.selection.judges.terminal import TerminalJudge
from dice.selection.judges.web import BrowserJudge
from dice.selection.loop import SelectionLoop
from dice.selection.moving.api import MoveRun
from dice.selection.moving.settings import MoveSettings
from dice.selection.result import cost_of, examples_of, mean_rewards, rewards_of
from dice.selection.selector import Selector, check_names, fixed_as_begun, identity_of
from dice.selection.settings import SelectionSettings
from dice.tasks.rewards import Rewards
from dice.tasks.user_code import Code, import_callable
from dice.team.prompts import scene_of, task_of
from dice.team.settings import TeamSettings

if TYPE_CHECKING:
    from dice.policies.pool import PolicyPool

logger = logging.getLogger(__name__)

_PEOPLE = ("terminal", "browser")
_METRIC_ROWS = 200
_TRIED_ROWS = 8
_SAMPLES_LATER = (
    "The program of '%s' samples some of its calls, though none on its first rows. Each row was played once, so "
    "the claim holds for the answers as they were drawn. For a claim about its mean, set scope=traffic."
)


@dataclass(kw_only=True)
class SelectRecipe(PolicyRecipe, SelectionSettings):
    """The keys of a select recipe, apart from those that its policies take."""

    judge: ModelJudgeSettings | Code = "reward"
    """Who says which of two answers is better: `reward`, a function of `first` and `second`, a language model as
    `{model: ...}`, or a person at the `terminal` or the `browser` (docs/guides/selection.md#judges)."""
    reward_weights: list[Annotated[float, Field(allow_inf_nan=False)]] | None = None
    """One weight per reward function."""
    features: str | dict[str, list[float]] | None = None
    """Numbers that describe each policy, so that verdicts on one inform its neighbours. `grid`, the default of the
    structured method, marks each value of each key. The name of an embedding model embeds the instructions and
    marks the rest. You may also map each policy's name to numbers. Features can hide a policy that is better than
    they predict, so use them to make a shortlist, and confirm that with the race."""
    improve: ImproveSettings | None = None
    """Let GEPA propose better system prompts for the one policy on `data.train`, and compare them with it. `true`
    takes the defaults (docs/guides/selection.md#improve-a-prompt)."""
    port: Annotated[int, Field(ge=0, le=65535)] = 0
    """The port of the judging page. By default it is any free one."""

    def __post_init__(self) -> None:
        if isinstance(self.improve, bool):
            self.improve = ImproveSettings() if self.improve else None
        super().__post_init__()
        if self.improve and self.method != "race":
            raise UserError(f"Proposed prompts are certified by the race. Leave out method={self.method}.")
        if self.method == "structured":
            self.features = self.features or "grid"
        self.check_features(self.features is not None)
        if isinstance(self.judge, str) and self.judge not in ("reward", *_PEOPLE) and ":" not in self.judge:
            raise UserError(
                f"Unknown judge '{self.judge}'. Use reward, terminal, browser, file.py:name, or judge.model=MODEL."
            )


@takes_settings(SelectRecipe, MoveSettings, SharedKeys, TeamSettings)
def select(policies: Sequence[str | Mapping[str, Any]] = (), **keys: Any) -> Record:
    """Find the best policy from pairwise verdicts, as `dice select` does (docs/guides/selection.md).

    The keywords are the keys of a select recipe. Where a recipe names a file, rows or a function may stand, and
    `data=rows` is short for `data={"eval": rows}`. The winner is saved in `output_dir`, by default `runs/select`.

    With a `teacher` and one `team` or `model`, it says whether that team is within `margin` of the teacher, and
    which agents can move if it is not. Then `scope` is `traffic` by default, and `budget` counts a team's rows.

    Args:
        policies: The candidates. Each is the name of a baseline, or a mapping such as `{"team": "runs/mine"}`
            (docs/reference/policies.md). A `grid` may stand in their place.

    Returns:
        What `dice select --json` prints: `output_dir`, `is_saved`, `needs_trust`, and the contents of result.json.
        `is_saved` is false if a team's folder cannot hold the winner, as with `seats`, a scripted player, or a
        baseline of one model other than `direct`. `needs_trust` says that the winner calls a server.

    Beside the fields of `Selection`, the result has:
        summary: A sentence that states the outcome. `kind`, `method` and `rows` say what was run.
        cost: The numbers of answers, of verdicts, and of the tokens of both.
        exhaustive: The answers and verdicts that judging everything would take, if no row could come twice.
        evidence: For each policy, the share that has been gathered of the evidence that would rule it out.
            metrics.jsonl has it by `step`, which counts comparisons.
        mean_rewards: Each policy's mean reward on the rows that it answered. One that lost early answered fewer.
        is_accuracy: Whether every reward was 0 or 1.
        proposals: With `improve`, the new prompts and what they cost.
        winner_keys: The winner's own keys. `examples` has a few of its wins and losses.

    With a teacher, the result has these in their place:
        outcome: The verdict on the whole team. `summary` states all that was found.
        can_move: The agents that were certified to move together. The others are in `must_stay`.
        teams: Each team that was tried, the whole one first, with the agents that `moved`, its `outcome`, its share
            of `delta`, its `reward`, the `teacher_reward` on the same rows, and `more_rows` if it is undecided.
            Its `difference` has an interval that may be read at any time, and so is wider than a usual one. The
            means leave out rows with an unknown reward.
        teacher: The teacher's `name` and mean `reward`. Like each team, it has the `rows` that it played, the
            calls and tokens of its `agents`, their `cost`, the rows that `failed` or whose reward is `unknown`,
            and `teacher_cut`, the number of rollouts in which a reply of the teacher's ran out of tokens.
        spent: The whole run's calls, tokens and cost on either side. A cost is `None` without its price.
        examples: Up to three rows on which the whole team is furthest behind.
    """
    if keys.get("teacher"):
        return MoveRun({"policies": policies, **keys} if policies else keys).run()
    keys.pop("teacher", None)
    if stray := [key for key in keys_of(MoveSettings) if key in keys]:
        raise UserError(f"`{stray[0]}` is for comparing one team with a `teacher`. Give that, or leave it out.")
    return SelectRun({"policies": policies, **keys}).run()


class SelectRun(PolicyRun):
    command, recipe_kind, example = "select", SelectRecipe, "select-prompt"
    recipe: SelectRecipe

    def __init__(self, keys: Mapping[str, Any]):
        if keys.get("improve") not in (None, False):  # the question is whether it is better, on new prompts too
            start = {} if keys.get("policies") else {"policies": [{"name": "start"}]}
            keys = {"epsilon": 0, "scope": "traffic", **keys, **start}
        super().__init__(keys)

    @property
    def needs_rewards(self) -> bool:
        recipe = self.recipe
        return recipe.judge == "reward" or bool(recipe.improve) or any(policy.is_oracle for policy in self.listed)

    @cached_property
    def rewards(self) -> Rewards | None:
        return self.recipe.rewards(self.recipe.reward_weights) if self.needs_rewards else None

    @cached_property
    def rows(self) -> dict[int, Row]:
        return {number: task.row for number, task in enumerate(self.tasks)}

    @cached_property
    def tasks(self) -> list[Question]:
        recipe, styles = self.recipe, [policy.settings for policy in self.listed]
        recipe.require_data("eval")
        if recipe.environment_factory():
            if recipe.judge != "reward":
                raise UserError("In an environment, the higher return wins. Remove `judge`.")
            return [Question(row, "") for row in recipe.rows("test", styles[0]) or [{}]]
        judged = recipe.judge.columns if isinstance(recipe.judge, ModelJudgeSettings) else []
        columns = dict.fromkeys(column for style in styles for column in style.needed_columns)
        # Only the built-in reward needs a reference answer, so another judge stands in its place.
        keys = recipe if self.needs_rewards else replace(recipe, reward=recipe.reward or ["judge"])
        asked = [column for column in columns if column != "prompt" or not recipe.has_program]
        needed = [*asked, *(column for column in judged if column != "answer" or not recipe.data.answer)]
        if not (rows := keys.rows("test", styles[0], needed)):
            raise UserError("This benchmark has no rows of its own to compare on. Give `data.eval`.")
        if recipe.has_program:
            for policy in (policy for policy in self.listed if not policy.program):
                with about(f"Policy '{policy.name}' has no program"):
                    for row in rows:
                        scene_of(row, policy.settings)
            return [Question(row, _task_for_judge(row, recipe.data.template)) for row in rows]
        if len({style.prompt_template for style in styles}) == 1:
            neutral = styles[0]
        elif recipe.data.template or "prompt" in rows[0]:
            neutral = TeamSettings(prompt_template=recipe.data.template, chat=styles[0].chat)
        else:
            neutral = _listing(list(columns))
        readers = {repr((style.needed_columns, style.choices)): style for style in (*styles, neutral)}
        for number, row in enumerate(rows, 1):
            with about(f"Record {number} of {recipe.data.name_of('eval')}"):
                for style in readers.values():
                    scene_of(row, style)
        return [Question(row, task_of(row, neutral)) for row in rows]

    @cached_property
    def training_tasks(self) -> list[Question]:
        """For `improve`. A prompt that is also evaluated is left out, or the certificate would be of no worth."""
        if len(self.listed) > 1 or self.recipe.environment_factory() or self.recipe.has_program:
            raise UserError("`improve` takes one policy and a dataset, with no `grid`, environment or program.")
        self.recipe.require_data("train")
        style, evaluated = self.listed[0].settings, {repr(task.prompt) for task in self.tasks}
        given = [Question(row, task_of(row, style)) for row in self.recipe.rows("train", style) or []]
        if not (tasks := [task for task in given if repr(task.prompt) not in evaluated]):
            raise UserError("`improve` needs rows in `data.train` that are not also in `data.eval`.")
        if len(tasks) < len(given):
            logger.warning(
                "%d training rows are also evaluated, so GEPA does not see them.", len(given) - len(tasks)
            )
        return tasks

    def identity(self, rows: float | None) -> Record:
        recipe, judge = self.recipe, self.recipe.judge
        if isinstance(judge, ModelJudgeSettings):
            described: Any = [model_name(judge.model), judge.template, judge.both_orders]
        else:
            described = "person" if judge in _PEOPLE else code_name(judge)
        tasks = ", ".join(f"Task(row={row!a}, prompt={prompt!a})" for row, prompt in self.tasks)  # as first stored
        setting = [recipe.benchmark, recipe.benchmark_options, recipe.environment_options]
        improving = None
        if improve := recipe.improve:
            improving = [asdict(improve) | {"model": model_name(improve.model)}, digest(ascii(self.training_tasks))]
        selecting = identity_of([policy.name for policy in self.policies], recipe, rows)
        # These follow from the rest, so a refusal should name that first.
        derived = {key: selecting.pop(key) for key in ("fixed_verdicts", "rows")}
        return {
            **selecting,
            "improve": improving,
            **{f"settings of '{policy.name}'": policy.fingerprint(short=True) for policy in self.policies},
            "data": digest(f"[[{tasks}], {storable(setting)!a}]"),
            "judge": described,
            "reward": [list(map(code_name, recipe.reward or [])), recipe.reward_weights]
            if self.needs_rewards
            else None,
            "environment and tools": list(map(code_name, [recipe.environment or "", *recipe.tools])),
            "program": recipe.program and code_name(recipe.program),
            "program_options": recipe.program_options,
            "features": recipe.features,
            **derived,
        }

    def function_judge(self) -> RewardJudge | RuleJudge | None:
        """The judge, if it is the user's code. It can be checked before any model is loaded."""
        judge = self.recipe.judge
        if isinstance(judge, ModelJudgeSettings) or judge in _PEOPLE:
            return None
        if judge == "reward":
            # Where a program plays, every answer comes with its reward.
            is_scored = self.recipe.has_program and any(policy.program for policy in self.listed)
            return RewardJudge(None if is_scored else self.rewards)
        return RuleJudge(import_callable(judge, "judge"))

    def run(self) -> Record:
        recipe, names = self.recipe, [policy.name for policy in self.policies]
        if recipe.improve:
            require("gepa", "gepa")
        else:
            check_names(names)
        tasks, judge = self.tasks, self.function_judge()
        if recipe.improve and self.rewards:
            self.rewards.check_columns(self.training_tasks[0].row)
        if self.rewards and not all(policy.program for policy in self.policies):
            self.rewards.check_columns(tasks[0].row)
        for oracle in (policy.name for policy in self.policies if policy.is_oracle):
            logger.warning("Policy '%s' reads the reference answer, which no deployed system can.", oracle)
        self.check_folder()
        recipe.fixed_verdicts = self._has_fixed_verdicts()
        settings = {key: getattr(recipe, key) for key in keys_of(SelectionSettings)}
        settings["features"] = features_of(self.policies, recipe.features)
        if not recipe.improve:
            Selector(names, **settings)  # it refuses bad features before models load

        pool = self.pool(self.policies, self.rewards)
        opening = self._try_programs(pool, settings)
        rows = self._shared_rows(pool)
        with closing(judge or self._other_judge(pool)) as judging, self.journal(self.identity(rows)) as journal:
            remove(self.folder.result)  # a finished run may go on with a larger budget
            if recipe.improve:
                self.policies += self._proposed(recipe.improve, pool, journal)
            selector = Selector([policy.name for policy in self.policies], rows=rows, log=journal, **settings)
            loop = SelectionLoop(selector, journal, pool, judging, tasks, opening if rows == len(tasks) else {})
            loop.run(is_quiet=recipe.judge in _PEOPLE)
            pool.warn_if_rewards_differ(pool.has_answered)
            if selector.result().scope == "file" and pool.seen_sampling:
                logger.warning(_SAMPLES_LATER, min(pool.seen_sampling))
            return self._conclude(selector, pool)

    def _has_fixed_verdicts(self) -> bool:
        """A person, a server and a function may each vary, or favour the answer that they see first."""
        recipe, judge, is_fixed = self.recipe, self.recipe.judge, self.recipe.fixed_verdicts
        if isinstance(judge, ModelJudgeSettings):
            if is_fixed and not judge.both_orders:
                raise UserError("A verdict in one order is not fixed. Remove fixed_verdicts or judge.both_orders.")
            is_known = judge.both_orders and not isinstance(judge.model, Server)
        else:
            is_known = judge == "reward"
        settings = replace(recipe, fixed_verdicts=is_known if is_fixed is None else is_fixed)
        return fixed_as_begun(self.folder.journal, settings) if recipe.resume else bool(settings.fixed_verdicts)

    def _try_programs(self, pool: "PolicyPool", settings: Mapping[str, Any]) -> dict[tuple[str, int], Answer]:
        """Only its calls show whether a program samples. These are answers that one pass would begin with.

        If any call samples, they are dropped, and are not in the reported cost.
        """
        recipe, names = self.recipe, [policy.name for policy in self.policies if policy.program]
        if not names or recipe.method != "race" or (recipe.resume and self.folder.journal.exists()):
            return {}
        everyone = [policy.name for policy in self.policies]
        asked = Selector(everyone, rows=len(self.tasks), **settings).ask()
        # More than one row, since a program that fails on all of its first batch ends the run.
        rows = list(dict.fromkeys(comparison.row or 0 for comparison in asked))[:_TRIED_ROWS]
        work = {name: ([self.tasks[row].row for row in rows], derive_seed(recipe.seed, name)) for name in names}
        answered = pool.answer(work).items()
        return {(name, row): answer for name, own in answered for row, answer in zip(rows, own, strict=True)}

    def _shared_rows(self, pool: "PolicyPool") -> float | None:
        """The selector's `rows`. One pass over a file says too little of a policy that samples its answers."""
        recipe, journal = self.recipe, self.folder.journal
        if recipe.resume and journal.exists() and "rows" not in read_journal(journal)[0]:
            if recipe.scope != "file" or recipe.improve:
                raise UserError(f"{journal} was begun without `scope` and `improve`. Start another run for them.")
            return None  # a run of release 0.1 goes on as it began
        if recipe.method != "race":
            return None
        if recipe.environment_factory():
            return len(self.tasks) if recipe.scope == "traffic" and len(self.tasks) > 1 else math.inf
        if recipe.has_program and recipe.resume and journal.exists():
            return math.inf if (rows := read_journal(journal)[0]["rows"]) == "endless" else rows and len(self.tasks)
        samples = pool.seen_sampling or any(
            p.settings.answer_temperature or pool.teams[p.name].decision_layer for p in self.policies
        )
        if recipe.scope == "traffic" or not samples:
            return len(self.tasks)
        return math.inf if recipe.judge == "reward" else None

    def _proposed(self, improve: ImproveSettings, pool: "PolicyPool", journal: Journal) -> list[Policy]:
        recipe, [start], scorer = self.recipe, self.policies, RewardJudge(self.rewards)
        shared = {key: self.keys[key] for key in keys_of(SharedKeys, TeamSettings) if key in self.keys}

        def load(name: str, prompt: str) -> Policy:
            entry = start.entry | {"name": name, "system_prompt": prompt or None}
            policy = self._with_examples(read_policies([entry], {}, shared, recipe.policy_defaults)[0])
            pool.add(policy)
            return policy

        def attempt(prompt: str, tasks: Sequence[Question], seed: int) -> list[Answer]:
            name = load(f"{start.name}, on trial", prompt).name
            answers = pool.answer({name: ([task.row for task in tasks], seed)})[name]
            rewards = scorer.pay([task.for_judge for task in tasks], answers)
            return [replace(answer, reward=reward) for answer, reward in zip(answers, rewards, strict=True)]

        prompts = next((record["proposed"] for record in journal.records if "proposed" in record), None)
        if prompts is None:
            logger.info("GEPA is looking for a better prompt, with about %s answers.", f"{improve.budget:,}")
            engine = pool.engines.get(improve.model or start.model or "", start.settings)
            improver = PromptImprover(improve, self.training_tasks, attempt, engine, journal, recipe.seed)
            is_exact_match = recipe.reward in (None, [], ["exact_match"]) and not (
                recipe.benchmark or recipe.reward_weights
            )
            prompts = improver.propose(
                (shared | start.entry).get("system_prompt") or "", 1 if is_exact_match else None
            )
            journal.append([{"proposed": prompts}])
        return [
            load(f"{start.name}-improved" + f"-{i}" * (len(prompts) > 1), text) for i, text in enumerate(prompts, 1)
        ]

    def _other_judge(self, pool: "PolicyPool") -> Judge:
        judge = self.recipe.judge
        if isinstance(judge, ModelJudgeSettings):
            return ModelJudge(judge, pool.engines.get(judge.model, judge.engine_settings))
        return TerminalJudge() if judge == "terminal" else BrowserJudge(self.recipe.port)

    def _conclude(self, selector: Selector, pool: "PolicyPool") -> Record:
        folder, found, names = self.folder, selector.result(), selector.policies
        winner, records = self.policies[names.index(found.winner)], read_journal(folder.journal)[1]
        if winner.can_be_saved:
            pool.teams[winner.name].save_pretrained(folder.path)
        else:
            remove(folder.path / "team.json")  # an earlier sitting may have saved another winner
        kept = selector.history[:: -(len(selector.history) // _METRIC_ROWS + 1)][::-1]  # the last is among them
        rows = [{"step": step, "evidence": dict(zip(names, shares.tolist(), strict=True))} for step, shares in kept]
        write_text(folder.metrics, "".join(to_json(row) + "\n" for row in rows))
        is_accuracy = set().union(*rewards_of(records, names)) in ({0}, {1}, {0, 1})
        everything = {"answers": len(names) * len(self.tasks)}
        if self.recipe.judge != "reward":
            everything["judged"] = math.comb(len(names), 2) * len(self.tasks)
        prompts = next((record["proposed"] for record in records if "proposed" in record), None)
        result = {
            "summary": found.describe(is_accuracy),
            **asdict(found),
            "evidence": selector.history[-1][1].clip(0, 1).tolist(),
            "mean_rewards": mean_rewards(records, names),
            "winner_keys": storable(winner.entry),
            "method": self.recipe.method,
            "rows": len(self.tasks),
            "cost": cost_of(records),
            "exhaustive": everything if found.scope else None,
            "is_accuracy": is_accuracy,
            "proposals": prompts and {"prompts": prompts, **cost_of_proposals(records)},
            "examples": examples_of(records, self.tasks, winner.name),
        }
        needs_trust = isinstance(winner.model, Server) or bool(winner.settings.servers)
        return self.finish(result) | {"is_saved": winner.can_be_saved, "needs_trust": needs_trust}


def _task_for_judge(row: Row, template: str | None) -> Any:
    """A program's rows need have no prompt. Then the judge sees all but the answer."""
    if template or "prompt" in row:
        return task_of(row, TeamSettings(prompt_template=template))
    return "\n".join(f"{column}: {to_json(value)}" for column, value in row.items() if column != "answer")


def _listing(columns: Sequence[str]) -> TeamSettings:
    """Settings whose prompt lists these columns."""
    return TeamSettings(prompt_template="\n".join(f"{column}: {{{column}}}" for column in columns))
