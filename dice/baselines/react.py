"""The loop of "ReAct: Synergizing Reasoning and Acting in Language Models": a thought before every action."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from dice.baselines.base import SoloBaseline, Speaker, aside, instructed, resting_on, staged, text_of
from dice.options import Count
from dice.team.episode import Turn
from dice.team.turns import AgentRequest

_THINK = "Write only your next thought: what you know so far, and what to do next."
_ACT = "Now act: call a tool, or give only the final answer."
_FINISH = "Now act: give only your answer, in the form that is asked for."


@dataclass(kw_only=True)
class ReAct(SoloBaseline):
    max_thought_length: Count | None = None
    """The most tokens in a thought. `None` uses `max_completion_length`."""

    def answer(self, model: Speaker, requests: Sequence[AgentRequest]) -> list[Turn]:
        requests = [
            replace(request, may_use_tools=False) for request in requests
        ]  # this loop makes the calls, not the team's
        has_tools = [bool(model.tools) and not request.view.choices for request in requests]
        pads = [model.tools.instructions if has else "" for has in has_tools]
        work: list[list[Turn]] = [[] for _ in requests]
        active = list(range(len(requests)))
        for calls in range(model.settings.max_tool_calls + 1):
            now = {i: staged(requests[i], calls) for i in active}
            thoughts = model.speak([aside(now[i], _THINK, pads[i], self.max_thought_length) for i in now])
            for i, thought in zip(now, thoughts, strict=True):
                pads[i] = f"{pads[i]}\nThought: {text_of(thought)}".lstrip()
            may_call = {i: has_tools[i] and calls < model.settings.max_tool_calls for i in now}
            actions = model.speak([instructed(now[i], _ACT if may_call[i] else _FINISH, pads[i]) for i in now])
            active = []
            for i, thought, action in zip(now, thoughts, actions, strict=True):
                work[i] += [thought, action]
                if may_call[i] and (observation := model.tools.respond(action.completion.text)):
                    pads[i] += f"\nAction: {text_of(action)}\nObservation: {observation}"
                    active.append(i)
            if not active:
                break
        return [resting_on(turns[-1], turns) for turns in work]
