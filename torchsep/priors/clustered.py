"""A learned spike-and-slab prior for sources whose active entries come in runs."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchsep.core import checks
from torchsep.priors.spike_and_slab import SpikeAndSlab, spike_posterior

_DILATIONS = (1, 2, 4, 8)
_LAGS = (1, 2, 4, 8)
_EVIDENCE_SCALE = 4.0


class ClusteredSpikes(SpikeAndSlab):
    """`SpikeAndSlab`, with each source's odds of being active learned from its neighbours.

    One small network reads the evidence of the 16 sources before each source, and of the 16 after
    it. It also sees how strongly the whole item's evidence is correlated, so it can tell long runs
    from none. It never sees the source's own evidence, which keeps the posterior variance equal to
    the derivative that `VAMP` needs. Untrained, it is `SpikeAndSlab`.

    Args:
        width: The number of hidden channels.
        nonnegative: Active sources are half-Gaussian.
    """

    def __init__(self, width: int = 16, *, nonnegative: bool = False) -> None:
        super().__init__(nonnegative=nonnegative)
        self.width = checks.integer("width", width, least=1, most=1024)
        self.evidence = nn.Linear(2, width)
        self.summary = nn.Linear(2 + len(_LAGS), width)
        self.chain = nn.ModuleList(nn.Linear(2 * width, width) for _ in _DILATIONS)
        self.merge = nn.Linear(width, width)
        self.shift = nn.Linear(width, 1)
        for parameter in self.shift.parameters():
            nn.init.zeros_(parameter)

    def _log_odds(self, seen: Tensor, noise: Tensor, slab: Tensor, log_odds: Tensor) -> Tensor:
        alone = spike_posterior(self.nonnegative, seen, noise, slab, log_odds).log_odds
        active, evidence = alone.sigmoid(), ((alone - log_odds) / _EVIDENCE_SCALE).tanh()
        clarity = torch.log1p(slab / noise).mean(1, keepdim=True)
        summary = torch.cat([log_odds / 2, (clarity / 8).tanh(), _correlations(active)], 1)

        # Both directions share the network: the second half of the batch is the first, reversed.
        features = torch.stack([2 * active - 1, 2 * evidence], 2)
        hidden = _linear(self.evidence, torch.cat([features, features.flip(1)]))
        context = _linear(self.summary, summary)[:, None]
        hidden = _delayed(hidden + context.repeat(2, 1, 1), 1)
        for link, dilation in zip(self.chain, _DILATIONS, strict=True):
            fired = hidden.relu()
            hidden = hidden + _linear(link, torch.cat([fired, _delayed(fired, dilation)], 2))
        before, after = hidden.relu().chunk(2)
        both = (_linear(self.merge, before + after.flip(1)) + context).relu()
        return log_odds + 2 * _linear(self.shift, both)[..., 0]

    def extra_repr(self) -> str:
        return f"width={self.width}, {super().extra_repr()}"


def _linear(layer: nn.Module, x: Tensor) -> Tensor:
    return functional.linear(x, *(parameter.to(x) for parameter in layer.parameters()))


def _delayed(sequence: Tensor, steps: int) -> Tensor:
    return functional.pad(sequence, (0, 0, steps, 0))[:, : sequence.shape[1]]


def _correlations(active: Tensor) -> Tensor:
    """The autocorrelation of each item's `(batch, m)` probabilities, at a few lags."""
    centred = (active - active.mean(1, keepdim=True))[..., None]
    products = [(centred * _delayed(centred, lag)).mean(1) for lag in _LAGS]
    return 3 * torch.cat(products, 1) / (centred.square().mean(1) + 1e-4)
