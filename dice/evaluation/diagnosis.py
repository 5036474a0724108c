"""Telling when rollouts give training nothing to learn from, and why."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from dice.engine.decoding.text import flatten
from dice.tasks.answers import expected_answer, final_answer
from dice.team.episode import Episode, Turn
from dice.team.prompts import choices_for
from dice.team.settings import TeamSettings
from dice.team.team import Team
from dice.terminal import excerpt

NO_SIGNAL = "Training has no signal: the rollouts of each prompt all got the same reward."
NOT_A_CHOICE = (
    "No expected answer is among the choices that the agents pick from. Check `choices`, data.answer and "
    "data.answer_kind."
)

_MOST = 0.9


def returns_of(episodes: Iterable[Episode]) -> dict[str, set[float]]:
    """The different returns of each agent, and apart from those, the rewards of its single calls."""
    returns: dict[str, set[float]] = defaultdict(set)
    for episode in episodes:
        for agent in episode.steps[0].agent_rewards if episode.steps and not episode.failure else ():
            if not math.isnan(earned := math.fsum(step.agent_rewards[agent] for step in episode.steps)):
                returns[agent].add(earned)
        for call in episode.calls:
            if call.has_own_reward and not math.isnan(call.reward):
                returns[f"{call.agent}/calls"].add(call.reward)
    return returns


def rewards_vary(episodes: Iterable[Episode]) -> bool:
    """Whether some agent got different returns in two rollouts of one prompt."""
    groups: dict[int, list[Episode]] = defaultdict(list)
    for episode in episodes:
        groups[episode.group].append(episode)
    return any(len(seen) > 1 for group in groups.values() for seen in returns_of(group).values())


def diagnose(team: Team, episodes: Sequence[Episode]) -> str:
    """For rollouts whose rewards do not differ: the likeliest cause, and one prompt, reply and expected answer."""
    played = [(episode, turn) for episode in episodes for step in episode.steps for turn in step.turns]
    if not played:
        return NO_SIGNAL
    episode, turn = played[0]
    lines = [f"{NO_SIGNAL} {_cause(team, episodes, played)}"]
    lines += [f"  Prompt:   {excerpt(flatten(turn.prompt))}", f"  Reply:    {excerpt(turn.completion.text)}"]
    if expected := expected_answer(episode.row):
        lines.append(f"  Expected: {' or '.join(map(excerpt, expected[:3]))}")
    return "\n".join([*lines, f"  Reward:   {turn.reward:g}"])


def cannot_pick_answer(rows: Iterable[Mapping[str, Any]], settings: TeamSettings) -> bool:
    """Whether the rows have answers, and agents that pick from a list can give none of them."""
    cases = [(expected, row) for row in rows if settings.choices and (expected := expected_answer(row))]
    offered = ((expected, choices_for(row, settings) or ()) for expected, row in cases)
    return bool(cases) and all(
        set(expected).isdisjoint(map(final_answer, choices)) for expected, choices in offered
    )


def _cause(team: Team, episodes: Sequence[Episode], played: Sequence[tuple[Episode, Turn]]) -> str:
    settings, turns = team.settings, [turn for _, turn in played]
    rewards = set().union(*returns_of(episodes).values())
    if not rewards:
        return "No reward function judged any reply. The rows may have no answers."
    if rewards == {1.0}:
        return "Every reply got 1, so the model may solve these prompts already. Give it harder ones."
    if cannot_pick_answer((episode.row for episode in episodes), settings):
        return NOT_A_CHOICE

    causes, calls = [], [call for turn in turns for call in turn.calls]
    with_tools = [call.completion for call in calls if call.request.offered_tools]
    if with_tools and not any(each.tool_calls for each in with_tools):
        causes.append("No agent wrote a valid tool call: teach them first, with method=sft and a `teacher`.")
    tokenizer = getattr(getattr(team.base, "codec", None), "tokenizer", None)
    if getattr(tokenizer, "chat_template", None) and all(isinstance(turn.prompt, str) for turn in turns):
        causes.append("The model is made for chat, but was given plain text: set chat=true.")
    if (cut := sum(turn.completion.finish_reason == "length" for turn in turns)) >= _MOST * len(turns):
        some = "Every reply was" if cut == len(turns) else f"{cut} of {len(turns)} replies were"
        causes.append(f"{some} cut off: raise max_completion_length, which is {settings.max_completion_length}.")
    if causes:
        return " ".join(causes)
    if 2 * sum(_hides_answer(*each) for each in played) > len(played):
        return "The replies hold the expected answer among other words. Ask for it alone, or after `Answer:`."
    replies = {(episode.group, turn.agent, turn.completion.text) for episode, turn in played}
    if len(replies) == len({reply[:2] for reply in replies}) < len(played):
        return "The rollouts of each prompt were all alike. Raise `temperature`, or check the prompt."
    return "The task may be too hard for this model, or the reward may not read its replies as you mean it to."


def _hides_answer(episode: Episode, turn: Turn) -> bool:
    said = turn.completion.text.casefold()
    return not turn.reward > 0 and any(each.casefold() in said for each in expected_answer(episode.row))
