"""DAPO, written on the public interface alone. It is the longer example of docs/guides/extending.md."""

from torch import Tensor

from dice.equilibrium import group_sums, standardised
from dice.trainers import Batch, DAPOConfig, Episode, GRPOTrainer, Plan, Values


class DAPOTrainer(GRPOTrainer):
    """GRPO with a wider clip, a mean over tokens, a penalty near the length limit, and only groups that differ.

    The arguments are those of `AdapterTrainer`, with a `DAPOConfig` as `args`.
    """

    args: DAPOConfig
    config_class = DAPOConfig

    def compute_advantages(self, batch: Batch, values: Values) -> Tensor:
        return batch.per_decision(self._group_terms(batch))

    def compute_loss_weights(self, batch: Batch) -> Tensor:
        differs = group_sums(self._group_terms(batch).abs(), batch.groups) > 0
        return batch.per_decision(differs.float())

    def plan_rollouts(self) -> Plan:
        """The positions that follow each prompt are kept for its replacements."""
        return [(position * (1 + self.args.max_resamples), count) for position, count in super().plan_rollouts()]

    def collect_rollouts(self, plan: Plan) -> tuple[list[Episode], dict[str, float]]:
        """The metrics are those of the first draw, which no filter has biased."""
        episodes, metrics = super().collect_rollouts(plan)
        slots = self.distributed.share(range(len(plan)))
        for attempt in range(1, 1 + self.args.max_resamples):
            flat = _flat_groups(episodes)
            if not self.distributed.any(bool(flat)):
                break
            redone = {slots[group] for group in flat}
            again = [(position + attempt, count * (slot in redone)) for slot, (position, count) in enumerate(plan)]
            kept = [episode for episode in episodes if episode.group not in flat]
            episodes = sorted([*kept, *super().collect_rollouts(again)[0]], key=lambda episode: episode.group)
        return episodes, metrics

    def _group_terms(self, batch: Batch) -> Tensor:
        returns, band = batch.returns, self.args.overlong_tokens
        if band:
            lengths = returns.new_tensor([turn.completion.completion_tokens for turn in batch.turns])
            returns = returns - ((lengths - self.args.max_completion_length) / band + 1).clamp(0, 1)
        return standardised(returns, batch.groups, batch.relative(returns))


def _flat_groups(episodes: list[Episode]) -> set[int]:
    """Those in which no agent's rewards differ."""
    seen: dict[int, set[str]] = {}
    for episode in episodes:
        of_calls = sorted((call.agent, repr(call.reward)) for call in episode.calls if call.has_own_reward)
        rewards = [step.agent_rewards for step in episode.steps], of_calls
        seen.setdefault(episode.group, set()).add(repr(rewards))
    return {group for group, outcomes in seen.items() if len(outcomes) == 1}
