"""Group-relative terms (appendix C.8). `groups` numbers the rollouts that answer one prompt; NaN is no reward."""

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

MIN_DEVIATION = 0.1  # without a floor, the only success in a group has an advantage in the thousands


def group_sums(values: Tensor, groups: Tensor) -> Tensor:
    """For each of the `values`, the sum over all that have the same number in `groups`."""
    return values.new_zeros(int(groups.max()) + 1 if len(groups) else 0).index_add(0, groups, values)[groups]


def _others_mean(values: Tensor, groups: Tensor) -> Tensor:
    counted, known = (~values.isnan()).to(values.dtype), values.nan_to_num()
    others = group_sums(counted, groups) - counted
    return torch.where(others > 0, (group_sums(known, groups) - known) / others, torch.nan)


def leave_one_out(returns: Tensor, groups: Tensor) -> Tensor:
    """Each of the `returns` less the mean of the others in its group (by `groups`); 0 if NaN or alone."""
    exact = returns.cpu().double()  # so that equal returns give 0, not rounding noise for Adam to magnify
    return (exact - _others_mean(exact, groups.cpu())).nan_to_num().to(returns)


def standardised_leave_one_out(returns: Tensor, groups: Tensor) -> Tensor:
    """The paper's term: `leave_one_out` over the others' standard deviation."""
    exact, groups = returns.cpu().double(), groups.cpu()
    variance = _others_mean(exact**2, groups) - _others_mean(exact, groups) ** 2
    deviation = variance.nan_to_num().clamp(min=MIN_DEVIATION**2).sqrt()
    return (leave_one_out(exact, groups) / deviation).to(returns)


def standardised(returns: Tensor, groups: Tensor) -> Tensor:
    """GRPO's term: each of the `returns` less its group's mean (by `groups`), over its standard deviation."""
    exact, groups = returns.cpu().double(), groups.cpu()
    count = group_sums((~exact.isnan()).double(), groups)
    centred = (exact - group_sums(exact.nan_to_num(), groups) / count).nan_to_num()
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
