"""On-policy distillation: a local teacher grades each token that the agents sampled.

A token's grade is the teacher's log-probability less the agent's. As an advantage, its expected gradient is that
of the KL from the agent to the teacher, at the places that the agent itself reaches.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from dice.engine.local import LocalEngine
from dice.engine.records import Completion, Span
from dice.engine.scoring.likelihood import token_logprobs
from dice.errors import UserError, about
from dice.team.episode import Call
from dice.team.prompts import with_other_role
from dice.team.team import Team
from dice.trainers.adapter_config import AdapterConfig
from dice.trainers.components.actor import Terms
from dice.trainers.components.batch import Batch
from dice.trainers.runtime.teacher import teacher_team

_USE_SFT = "Learn from its replies with method=sft."


class TeacherGrades:
    def __init__(self, team: Team, args: AdapterConfig):
        self.team, self.teacher, self.weight = team, teacher_team(team, args), args.teacher_weight
        self._agents = {agent.name: agent for agent in team.agents}
        self._stand_ins = {agent.name: agent for agent in self.teacher.agents}
        for name in args.learners:
            with about(f"The teacher of '{name}'"):
                _check_same_tokens(*self._engines(name))

    def added_to(self, terms: Terms, batch: Batch) -> tuple[Terms, Tensor]:
        """Also returns [decisions] estimates of the KL to the teacher."""
        kl = batch.scored.scores.logprobs - self.logprobs(batch.calls).to(batch.device)
        agents = batch.per_decision(batch.agents)
        baseline = kl.new_tensor(batch.agent_means(kl))[agents]  # it only takes noise away
        # A method may divide its loss by the reward's unit, which nats do not have.
        units = terms.units[agents] if isinstance(terms.units, Tensor) else terms.units
        return replace(terms, advantages=terms.advantages + self.weight * units * (baseline - kl)), kl

    def logprobs(self, calls: Sequence[Call]) -> Tensor:
        """[decisions] The teacher's log-probability of each, at the temperature at which it was drawn."""
        batches: dict[tuple[LocalEngine, bool], dict[int, Completion]] = {}
        for place, call in enumerate(calls):
            _, engine = self._engines(call.agent)
            batches.setdefault((engine, bool(call.completion.options)), {})[place] = self._as_teachers(call)
        found: dict[int, Tensor] = {}
        for (engine, are_picks), placed in batches.items():
            made = list(placed.values())
            if are_picks:
                scores = engine.score(made).scores.logprobs
            else:
                scores = token_logprobs(engine.network, [m.span for m in made], [m.temperature for m in made])
            found |= zip(placed, scores.split([m.num_decisions for m in made]), strict=True)
        return torch.cat([found[place] for place in sorted(found)]) if found else torch.zeros(0)

    def _engines(self, name: str) -> tuple[LocalEngine, LocalEngine]:
        """The agent's own, and its teacher's."""
        own = self.team.local_engine(self._agents[name].model)
        return own, self.teacher.local_engine(self._stand_ins[name].model)

    def _as_teachers(self, call: Call) -> Completion:
        """The same reply, after the prompt as the teacher's own role and chat template write it."""
        own, engine = self._engines(call.agent)
        stand_in, span = self._stand_ins[call.agent], call.completion.span
        prompt = with_other_role(call.prompt, self._agents[call.agent].role, stand_in.role)
        adapter = stand_in.adapter_name if stand_in.adapter_name in self.teacher.adapters else None
        _, request = engine.route(replace(call.request, prompt=prompt, adapter=adapter))
        thought = span.prompt[len(own.codec.prompt_of(call.request)) :] if call.completion.options else ()
        with about("The teacher"):
            asked = engine.codec.prompt_of(request) + thought
            engine.codec.check_room(asked, [span.tokens])
        return replace(call.completion, span=Span(request.adapter, asked, span.tokens))


def _check_same_tokens(own: LocalEngine, teacher: LocalEngine) -> None:
    ours, theirs = own.codec.tokenizer.get_vocab(), teacher.codec.tokenizer.get_vocab()
    if not ours.items() <= theirs.items():
        raise UserError(f"It has another tokenizer, so it cannot grade the agent's tokens. {_USE_SFT}")
    if teacher.network.head.vocab_size < own.network.head.vocab_size:
        raise UserError(f"It scores fewer tokens than the agent can write. {_USE_SFT}")
    if not set(own.codec.stop_ids) & set(teacher.codec.stop_ids):
        raise UserError(
            "It ends its replies with another token than the agent, which would learn never to stop. Give the "
            f"agent the teacher's tokenizer. Or: {_USE_SFT}"
        )
