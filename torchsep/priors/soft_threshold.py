"""Soft thresholding, the proximal map of the l1 norm and its relatives."""

from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsep.core import checks, safe
from torchsep.core.schedule import Scalar


class SoftThreshold(nn.Module):
    """The denoiser of the Lasso, and `ISTA`'s default prior. `noise_std` is its threshold.

        estimate = noisy * max(1 - noise_std / |noisy|, 0)

    Args:
        nonnegative: Set negative sources to zero.
        groups: Shrink the Euclidean norms of groups: a size, for consecutive sources, or a label
            for each source.
    """

    def __init__(
        self, *, nonnegative: bool = False, groups: int | Sequence[int] | None = None
    ) -> None:
        super().__init__()
        self.nonnegative = checks.flag("nonnegative", nonnegative)
        self.groups = checked_groups(groups)

    def forward(self, noisy: Tensor, noise_std: Tensor | float) -> Tensor:
        """Shrink `noisy`, of shape `(batch, ...)`."""
        flat = noisy.flatten(1)
        level = torch.as_tensor(noise_std, dtype=flat.real.dtype, device=flat.device)
        penalty = make_penalty(self.nonnegative, self.groups, flat)
        return penalty.shrink(flat, level.expand(noisy.shape).flatten(1)).reshape(noisy.shape)

    def extra_repr(self) -> str:
        return f"nonnegative={self.nonnegative}, groups={self.groups}"


def checked_groups(groups: int | Sequence[int] | None) -> int | list[int] | None:
    if isinstance(groups, Integral):
        return checks.integer("groups", groups, least=1)
    return None if groups is None else checks.integers("groups", groups, least=0)


class Penalty(NamedTuple):
    """A sum of the magnitudes of sources, or of groups of them, which may have to be non-negative.

    Attributes:
        groups: Each source's group number, shape `(1, m)`, or None.
        group_count: The number of groups.
    """

    nonnegative: bool
    groups: Tensor | None
    group_count: int

    def group_sums(self, values: Tensor) -> Tensor:
        """For each source, the sum of `values` over its group."""
        if self.groups is None:
            return values
        sums = values.new_zeros(values.shape[0], self.group_count).index_add(
            1, self.groups[0], values
        )
        return sums.index_select(1, self.groups[0])

    def magnitudes(self, sources: Tensor) -> Tensor:
        """For each source, the norm of the feasible part of its group."""
        if self.nonnegative:
            sources = sources.relu()
        if self.groups is None:
            return sources.abs()
        return safe.sqrt(self.group_sums(safe.squared(sources)))

    def shrink(self, sources: Tensor, threshold: Tensor, selection: Scalar | None = None) -> Tensor:
        """Soft thresholding. With `selection`, large sources get their shrinkage back.

        That happens at the slope `1 + selection`, so a source above `1 + 1 / selection` thresholds
        passes unchanged: a continuous form of support selection that needs no count.
        """
        if selection is None and self.groups is None and not sources.is_complex():
            if self.nonnegative:
                return (sources - threshold).relu()
            return sources - sources.clamp(-threshold, threshold)
        magnitudes = self.magnitudes(sources)
        gain = safe.divide((magnitudes - threshold).relu(), magnitudes)
        if selection is not None:
            gain = ((1 + selection) * gain).clamp(max=1)
        return gain * (sources.relu() if self.nonnegative else sources)


def make_penalty(nonnegative: bool, groups: int | list[int] | None, like: Tensor) -> Penalty:
    """The penalty for sources as long as `like`; `groups` is a group size or a label per source."""
    sources = like.shape[-1]
    if nonnegative and like.is_complex():
        raise TypeError("nonnegative=True has no meaning for the complex x or A given")
    if groups is None:
        return Penalty(nonnegative, None, sources)
    if isinstance(groups, int):
        if sources % groups:
            raise ValueError(f"groups={groups} does not divide the {sources} columns of A")
        numbers = torch.arange(sources, device=like.device) // groups
        return Penalty(nonnegative, numbers[None], sources // groups)
    if len(groups) != sources:
        raise ValueError(f"groups has {len(groups)} labels, but A has {sources} columns")
    number = {label: index for index, label in enumerate(sorted(set(groups)))}
    numbers = torch.tensor([[number[label] for label in groups]], device=like.device)
    return Penalty(nonnegative, numbers, len(number))
