"""The critics of appendix C.8, on beliefs that a small encoder learns from the critics' own losses."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from dice.control.beliefs import BeliefEncoder
from dice.engine.decoding.text import flatten
from dice.team.critic import normalise
from dice.trainers.adapter_config import AdapterConfig
from dice.trainers.components.batch import Batch
from dice.trainers.components.critics import Critics, first_decisions

_LAYERS, _TOKENS = 2, 2048
_TEXTS_AT_ONCE = 8
_POSITION_FEATURES = 2


class BeliefCritic(nn.Module):
    """For each agent, Q(belief, token, position) and V(public context, belief, position), which share no head."""

    def __init__(self, token_width: int, belief_width: int, num_agents: int):
        super().__init__()
        self.encoder = BeliefEncoder(belief_width, _LAYERS, _TOKENS)
        shared = belief_width + _POSITION_FEATURES
        self.q = nn.ModuleList(_head(shared + token_width) for _ in range(num_agents))
        self.v = nn.ModuleList(_head(shared + belief_width) for _ in range(num_agents))

    def read(self, texts: Sequence[str]) -> Tensor:
        """[texts, width]. The backward pass reads them again, a few at a time, so memory stays bounded."""
        places = {text: place for place, text in enumerate(dict.fromkeys(texts))}
        distinct = list(places) or [""]
        parts = [
            checkpoint(self.encoder, distinct[start : start + _TEXTS_AT_ONCE], use_reentrant=False)
            for start in range(0, len(distinct), _TEXTS_AT_ONCE)
        ]
        return torch.cat(parts)[[places[text] for text in texts]]

    def forward(self, agents: Tensor, beliefs: Tensor, public: Tensor, tokens: Tensor, positions: Tensor) -> Tensor:
        """[2, decisions] Q and V. `tokens` are embeddings, and `positions` count from the start of the turn."""
        where = torch.stack([positions.log1p(), 1 / (1 + positions)], dim=1)
        values = beliefs.new_zeros(2, len(agents))
        for index, (q, v) in enumerate(zip(self.q, self.v, strict=True)):
            mine = agents == index
            values[0, mine] = q(torch.cat([beliefs[mine], where[mine], tokens[mine]], dim=1))[:, 0]
            values[1, mine] = v(torch.cat([beliefs[mine], where[mine], public[mine]], dim=1))[:, 0]
        return values


def _head(width: int, hidden: int = 128) -> nn.Module:
    """It gives 0 at first, so an untrained critic adds no noise to the advantage."""
    last = nn.Linear(hidden, 1)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(nn.Linear(width, hidden), nn.GELU(), last)


class BeliefCritics(Critics):
    """A belief is read from an agent's prompt, and the public context from what all agents were told."""

    def parameter_groups(self, args: AdapterConfig) -> list[dict[str, Any]]:
        """The encoder learns at the adapters' rate."""
        heads = [weight for name, weight in self.named_parameters() if not name.startswith("critic.encoder.")]
        return [
            {"params": heads, "lr": args.critic_learning_rate},
            {"params": list(self.critic.encoder.parameters()), "lr": args.learning_rate},
        ]

    def _predictor(self, batch: Batch) -> Callable[[slice], Tensor]:
        scored, agents = batch.scored, batch.per_decision(batch.agents)
        prompts, public = [flatten(call.prompt) for call in batch.calls], _public_texts(batch)
        positions = torch.arange(len(agents), device=batch.device) - batch.per_decision(first_decisions(batch))

        def read(texts: Sequence[str], indices: Tensor) -> Tensor:
            needed, places = indices.unique(return_inverse=True)
            return self.critic.read([texts[index] for index in needed.tolist()])[places]

        def predict(at: slice) -> Tensor:
            beliefs, contexts = read(prompts, scored.owner[at]), read(public, batch.owner[at])
            tokens = normalise(scored.hidden_states_at(at)[1])
            return self.critic(agents[at], beliefs, contexts, tokens, positions[at].float())

        return predict

    def _contexts(self, batch: Batch) -> Tensor:
        return self.critic.read(_public_texts(batch))


def _public_texts(batch: Batch) -> list[str]:
    """[turns] The coordinator's message and the public stream, as they stood before each turn."""
    steps = {id(turn): step for episode in batch.episodes for step in episode.steps for turn in step.turns}
    return [f"{steps[id(turn)].context}\n{steps[id(turn)].message}" for turn in batch.turns]
