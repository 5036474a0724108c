"""Group-relative terms (appendix C.8). `groups` numbers the rollouts that answer one prompt; NaN is no reward."""

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

MIN_DEVIATION = 0.1  # without a floor, the only success in a group has an advantage in the thousands
_ROUNDING = 1e-13  # of a mean in float64


def group_sums(values: Tensor, groups: Tensor) -> Tensor:
    """For each of the `values`, the sum over all that have the same number in `groups`."""
    return values.new_zeros(int(groups.max()) + 1 if len(groups) else 0).index_add(0, groups, values)[groups]


def _others_mean(values: Tensor, groups: Tensor, rollouts: Tensor | None = None) -> Tensor:
    """Without `rollouts`, each value is a rollout of its own."""
    own = torch.arange(len(values))
    if rollouts is not None:
        own = (groups * len(values) + rollouts).unique(return_inverse=True)[1]
    counted, known = (~values.isnan()).to(values.dtype), values.nan_to_num()
    others = group_sums(counted, groups) - group_sums(counted, own)
    return torch.where(others > 0, (group_sums(known, groups) - group_sums(known, own)) / others, torch.nan)


def leave_one_out(returns: Tensor, groups: Tensor) -> Tensor:
    """Each of the `returns` less the mean of the others in its group (by `groups`); 0 if NaN or alone."""
    exact = returns.cpu().double()  # so that equal returns give 0, not rounding noise for Adam to magnify
    return (exact - _others_mean(exact, groups.cpu())).nan_to_num().to(returns)


def leave_rollout_out(returns: Tensor, rollouts: Tensor, places: Tensor, groups: Tensor) -> Tensor:
    """`leave_one_out` where a rollout has several returns: those of the other `rollouts` are the baseline.

    They are taken from the same place if another rollout reached it, and else from the whole group. A rollout's own
    are never used, since one call can decide how many more there are and what those earn.
    """
    exact, rollouts = returns.cpu().double(), rollouts.cpu()
    near, far = (_others_mean(exact, each.cpu(), rollouts) for each in (places, groups))
    relative = (exact - torch.where(near.isnan(), far, near)).nan_to_num()
    return torch.where(relative.abs() > _ROUNDING * exact.abs(), relative, 0).to(returns)


def standardised_leave_one_out(returns: Tensor, groups: Tensor) -> Tensor:
    """The paper's term: `leave_one_out` over the others' standard deviation."""
    exact, groups = returns.cpu().double(), groups.cpu()
    variance = _others_mean(exact**2, groups) - _others_mean(exact, groups) ** 2
    deviation = variance.nan_to_num().clamp(min=MIN_DEVIATION**2).sqrt()
    return (leave_one_out(exact, groups) / deviation).to(returns)


def standardised(returns: Tensor, groups: Tensor, relative: Tensor | None = None) -> Tensor:
    """GRPO's term: each of the `returns` less its group's mean (by `groups`), over its standard deviation.

    `relative` has the returns less their baselines, as from `Batch.relative`. It is needed only if a rollout can
    have several turns in a group.
    """
    exact, groups = returns.cpu().double(), groups.cpu()
    count = group_sums((~exact.isnan()).double(), groups)
    relative = leave_one_out(exact, groups) if relative is None else relative.cpu().double()
    centred = (relative * (count - 1) / count).nan_to_num()
    deviation = (group_sums(centred**2, groups) / (count - 1)).sqrt()
    return (centred / (deviation + 1e-4)).nan_to_num().to(returns)


def generalised(returns: Tensor, values: Tensor, lengths: Tensor, decay: float) -> Tensor:
    """GAE with λ = `decay`, from `values` [decisions], for answers of `lengths` that earn `returns` at the end."""
    if not len(values):
        return values
    padded = pad_sequence(list(values.split(lengths.tolist())), batch_first=True)
    is_real = torch.arange(padded.shape[1], device=values.device) < lengths[:, None]
    following = padded.roll(-1, 1).scatter(1, lengths[:, None] - 1, returns.nan_to_num()[:, None])
    advantages = (following - padded) * is_real
    for place in reversed(range(padded.shape[1] - 1)):
        advantages[:, place] += decay * advantages[:, place + 1]
    return advantages[is_real]
