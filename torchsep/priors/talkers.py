"""A learned variance model for talkers in a room."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchsep.core import checks

# With frames of 256 ms a band is 31 Hz wide, and the bands reach 4 kHz.
_BAND_BINS, _BANDS = 8, 128
_FLOOR = 1e-4
# The three shares of a variance start here: the whole frame's power, the band's, and the bin's own.
_FIRST_LOG_SHARES = (0.0, -2.5, -3.5)


class TalkerNet(nn.Module):
    """A small network that estimates talkers' variances from their partly separated sound.

    A bin's variance is a blend of its frame's power, its band's power and its own. The network sets
    the three weights, from the bands around it, from the whole spectrum, and from the other
    sources. It reads the lowest 1,024 bins; the bins above follow the frame. It takes any number of
    sources and treats them alike. It expects the power that `IVA` passes.

    Args:
        width: The number of hidden channels for each band. The whole spectrum gets six times that.
    """

    def __init__(self, width: int = 12) -> None:
        super().__init__()
        self.width = checks.integer("width", width, least=1, most=256)
        self.gather = nn.Conv1d(2 * _BANDS, 6 * width, 1)
        self.follow = nn.Conv1d(6 * width, 6 * width, 3, padding=1)
        self.spread = nn.Conv1d(6 * width, 2 * _BANDS, 1)
        self.first = nn.Conv2d(6, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=(2, 1), dilation=(2, 1))
        self.last = nn.Linear(width, len(_FIRST_LOG_SHARES))
        nn.init.zeros_(self.last.weight)
        self.last.bias.data = torch.tensor(_FIRST_LOG_SHARES) / 2

    def forward(self, power: Tensor) -> Tensor:
        """The variances, from the `power` of spectrograms `(batch, sources, bins, frames)`."""
        if power.ndim != 4:
            raise ValueError(
                "TalkerNet takes spectrograms (batch, sources, bins, frames), not shape "
                f"{tuple(power.shape)}; give it to IVA"
            )
        batch, count, bins, frames = power.shape
        read = min(bins, _BAND_BINS * _BANDS)
        low = functional.pad(power[:, :, :read], (0, 0, 0, _BAND_BINS * _BANDS - read))
        low = low.unflatten(2, (_BANDS, _BAND_BINS))
        bands = low.mean(3)
        level = bands.mean((2, 3), keepdim=True) + _FLOOR**2
        bands, low = bands / level + _FLOOR, low / level[..., None]
        whole = bands.mean(2, keepdim=True)

        shares = (
            (2 * self._log_shares(bands, whole))
            .clamp(-12, 6)
            .exp()
            .view(batch, count, _BANDS, frames, -1)
        )
        smooth = shares[..., 0] * whole + shares[..., 1] * bands
        variance = torch.addcmul(smooth[:, :, :, None], shares[:, :, :, None, :, 2], low)
        variance = variance.flatten(2, 3)[:, :, :read]
        if bins == read:
            return variance
        above = power[:, :, read:].mean(2, keepdim=True)
        above = above / (above.mean(3, keepdim=True) + _FLOOR**2) + whole
        return torch.cat([variance, above.expand(-1, -1, bins - read, -1)], 2)

    def _log_shares(self, bands: Tensor, whole: Tensor) -> Tensor:
        def rivalry(values: Tensor) -> Tensor:
            return 2 * values / values.sum(1, keepdim=True) - 1

        contrast, lead = (0.6 * (bands / whole).log()).flatten(0, 1), rivalry(bands).flatten(0, 1)
        wide = self.gather(torch.cat([contrast, lead], 1)).relu()
        wide = self.spread((wide + self.follow(wide)).relu()).chunk(2, 1)
        of_frame = [v.flatten(0, 1).expand_as(lead) for v in (0.4 * whole.log(), rivalry(whole))]
        # Channels come last in memory, where a CPU convolves fastest.
        planes = torch.stack([contrast, lead, *of_frame, *wide], 3).permute(0, 3, 1, 2)
        hidden = self.first(planes).relu_()
        return self.last(self.second(hidden).add_(hidden).relu_().permute(0, 2, 3, 1))

    def extra_repr(self) -> str:
        return f"width={self.width}"
