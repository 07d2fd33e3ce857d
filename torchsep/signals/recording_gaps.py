"""Separating signals in memory of which some samples are missing, or are marked as spoilt."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from scipy import ndimage
from torch import Tensor

from torchsep.signals.recording import Recording
from torchsep.signals.separation import Separation


class Gaps(NamedTuple):
    """Signals with channels first, and two masks in the shape of a channel that do not overlap.

    Attributes:
        missing: Where a channel is NaN. The sources are NaN there too.
        spoilt: What is left out of the estimate, but is separated all the same.
    """

    x: Tensor
    missing: Tensor
    spoilt: Tensor

    def usable(self) -> Tensor:
        """The samples that an estimate may draw on, as `(channels, samples)` if any are not."""
        unusable = self.missing | self.spoilt
        return self.x[:, ~unusable] if unusable.any() else self.x

    def recording(self, device: torch.device) -> Recording:
        """What to estimate on. Time is joined across a gap, whereas an image keeps its shape."""
        if self.x.ndim == 2 or not self.missing.any():
            return Recording(self.usable(), device)
        # The nearest valid pixel brings no new value, for a solver that looks at neighbours.
        nearest = ndimage.distance_transform_edt(self.missing.numpy(), None, False, True)
        filled = self.x[(slice(None), *torch.from_numpy(nearest).long())]
        return Recording(filled, device, valid=~self.missing)

    def sources(self, separation: Separation, blocks: Iterator[Tensor]) -> Tensor:
        """All of them, on the CPU, given the `blocks` of the separation of `recording`."""
        found = torch.cat([block.cpu() for block in blocks], 1)
        if self.x.ndim > 2 or found.shape[1] == self.x.shape[1]:
            return found.masked_fill_(self.missing, torch.nan)
        sources = found.new_full((len(found), self.x.shape[1]), torch.nan)
        sources[:, ~(self.missing | self.spoilt)] = found
        if self.spoilt.any():
            rest = separation.look.recording._replace(signals=self.x[:, self.spoilt], mend=None)
            again = separation._replace(look=replace(separation.look, recording=rest))
            sources[:, self.spoilt] = torch.cat([block.cpu() for block in again.blocks()], 1)
        return sources


def find_gaps(x: Tensor, spoilt: Tensor | None) -> Gaps:
    missing = x.isnan().any(0)
    gaps = Gaps(x, missing, torch.zeros_like(missing) if spoilt is None else spoilt & ~missing)
    if (missing | gaps.spoilt).all():
        raise ValueError(
            "no sample is valid in all the channels; choose some that have data together with "
            "--columns, or a factorisation, which leaves single values out"
        )
    return gaps
