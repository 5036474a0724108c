"""Building prompts. An agent's holds the public task, the message and its own notes, and nothing else."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from dice.data.layouts import Needs, RowLayout
from dice.data.reading import no_column
from dice.data.template import fill, prompt_from
from dice.data.values import as_choices, lookup, text_of
from dice.engine.decoding.chat import as_text_messages
from dice.engine.records import Prompt
from dice.errors import UserError
from dice.tasks.answers import Grouping, group_answers, group_unseen
from dice.team.settings import Agent, TeamSettings
from dice.team.tools import Workspace

_COORDINATOR_ROLE = (
    "You coordinate a team that will work on the task below. In one or two sentences, tell the team how to "
    "approach it. Do not give the answer."
)


@dataclass(frozen=True)
class AgentContext:
    """What one agent is shown."""

    task: Prompt
    notes: str = ""  # they stand before the task
    choices: tuple[str, ...] | None = None
    max_tokens: int | None = None
    grouping: Grouping = field(default=group_answers, repr=False, compare=False)  # of its answers, for a vote
    workspace: Workspace | None = field(default=None, repr=False, compare=False)

    def noting(self, note: str) -> "AgentContext":
        return replace(self, notes=_join(self.notes, note))

    def reworded(self, template: str) -> "AgentContext":
        return replace(self, task=_with_question(self.task, lambda text: fill(template, {"prompt": text})))


@dataclass(frozen=True)
class Scene:
    """What a team may know at one step. A reference answer is not in it."""

    task: Prompt  # the public part, which may be empty
    views: Mapping[str, AgentContext]  # of the agents that act
    is_one_answer: bool = True  # if not, each agent's answer is a move of its own

    @property
    def grouping(self) -> Grouping:
        return next((view.grouping for view in self.views.values()), group_answers)


def needs_of(settings: TeamSettings, other_columns: Sequence[str] = (), **needs: Any) -> Needs:
    others = [*settings.private_columns, *other_columns]
    return Needs(template=settings.prompt_template, choices=settings.choices, other_columns=others, **needs)


def question_of(record: Any, settings: TeamSettings) -> Mapping[str, Any]:
    """A record in any layout, as a row to be asked. An answer that ends its chat is taken out."""
    return RowLayout([record], needs_of(settings, wants_answer=False, is_graded=False), "The data").row_of(
        record, 1
    )


def check_row(row: Mapping[str, Any], settings: TeamSettings) -> None:
    for column in settings.needed_columns:
        try:
            lookup(row, column)
        except KeyError:
            mend = " Or build prompts from columns with a template." if column == "prompt" else ""
            raise no_column(row, column, "The data", mend) from None


def task_of(row: Mapping[str, Any], settings: TeamSettings) -> Prompt:
    """The public prompt, as reward functions get it."""
    task: Any = prompt_from(settings.prompt_template, row) if settings.prompt_template else row["prompt"]
    is_chat = isinstance(task, list) and all(isinstance(message, dict) and "role" in message for message in task)
    if not (task and (is_chat or isinstance(task, str))):
        raise UserError(f"A prompt must be text, or messages with a role and text content, not {repr(task)[:80]}.")
    return as_prompt(as_text_messages(task) if is_chat else task, settings)


def as_prompt(task: Prompt, settings: TeamSettings) -> Prompt:
    return [{"role": "user", "content": task}] if settings.chat and isinstance(task, str) else task


def scene_of(row: Mapping[str, Any], settings: TeamSettings, grouping: Grouping = group_unseen) -> Scene:
    """`grouping` is that of the task's grader. Picks from a list need none: they differ as their texts do."""
    check_row(row, settings)
    task, choices = task_of(row, settings), choices_for(row, settings)
    grouping = list if choices else grouping
    views = {
        agent.name: AgentContext(task, _private_notes(row, agent), choices, grouping=grouping)
        for agent in settings.members
    }
    return Scene(task, views)


def _private_notes(row: Mapping[str, Any], agent: Agent) -> str:
    return "\n".join(f"{column}: {text_of(lookup(row, column))}" for column in agent.private_columns)


def choices_for(row: Mapping[str, Any], settings: TeamSettings) -> tuple[str, ...] | None:
    if settings.choices is None:
        return None
    listed = lookup(row, settings.choices) if isinstance(settings.choices, str) else settings.choices
    if not (choices := as_choices(listed)):
        raise UserError(f'Choices must be a list such as ["yes", "no"], not {repr(listed)[:80]}.')
    return tuple(dict.fromkeys(choices.values()))


def coordinator_prompt(scene: Scene) -> Prompt:
    return _compose(scene.task, _COORDINATOR_ROLE, [])


def judge_prompt(scene: Scene, answers: Mapping[int, str]) -> Prompt:
    listed = "\n".join(f"Answer {number}: {text.strip()}" for number, text in answers.items())
    return _with_question(scene.task, lambda text: _join(text, listed, "Which answer is right? Give its number."))


def agent_prompt(agent: Agent, view: AgentContext, message: str) -> Prompt:
    return _compose(view.task, agent.role, [message and f"Coordinator: {message}", view.notes])


def with_other_role(prompt: Prompt, old: str | None, new: str | None) -> Prompt:
    """A prompt that was made for an agent with the role `old`, as one with the role `new` would be shown it."""
    if old == new:
        return prompt
    if old and isinstance(prompt, str):
        prompt = prompt.removeprefix(f"{old}\n\n")
    elif old and not isinstance(prompt, str):
        instructions = prompt[0]["content"].removesuffix(old).removesuffix("\n\n")
        prompt = [{**prompt[0], "content": instructions}, *prompt[1:]] if instructions else prompt[1:]
    return _compose(prompt, new, [])


def continued(prompt: Prompt, reply: str, response: str) -> Prompt:
    if isinstance(prompt, str):
        return f"{prompt}{'' if reply[:1].isspace() else ' '}{reply}\n{response}\n"
    return [*prompt, {"role": "assistant", "content": reply}, {"role": "user", "content": response}]


def _compose(task: Prompt, role: str | None, notes: list[str]) -> Prompt:
    """The task comes last, so that a model that only continues text continues the task."""
    prompt = _with_question(task, lambda text: _join(*notes, text))
    if isinstance(prompt, str):
        return _join(role, prompt)
    if role and prompt[0]["role"] in ("system", "developer"):
        prompt[0]["content"] = _join(prompt[0]["content"], role)
    elif role:
        prompt.insert(0, {"role": "system", "content": role})
    return prompt


def _with_question(task: Prompt, change: Callable[[str], str]) -> Prompt:
    """A copy in which the text, or the user's last message, is changed."""
    if isinstance(task, str):
        return change(task)
    messages = [dict(message) for message in task]
    asked = next((message for message in reversed(messages) if message["role"] == "user"), messages[-1])
    asked["content"] = change(asked["content"])
    return messages


def _join(*parts: str | None) -> str:
    return "\n\n".join(part for part in parts if part)
