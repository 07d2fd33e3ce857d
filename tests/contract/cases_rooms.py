import torch

import torchsep as ts
from tests.contract.case import Case, Family


def spectrograms(channels=2, bins=5):
    def draw(batch_shape):
        shape = (*batch_shape, channels, bins, 40)
        levels = (2 * torch.randn(*batch_shape, channels, 1, 40)).exp()
        levels[..., 2:, :, :] = 0.01  # further channels add a steady background
        mixing = torch.randn(*batch_shape, bins, channels, channels, dtype=torch.complex128)
        sources = levels * torch.randn(shape, dtype=torch.complex128)
        return (torch.einsum("...fnk,...kft->...nft", mixing + 2 * torch.eye(channels), sources),)

    def awkward(arguments):
        """Silence, silent bins with a silent stretch, and a repeated channel."""
        (x,) = arguments
        x[0], x[1, :, 2:4], x[1, ..., :9], x[2, 1] = 0, 0, 0, x[2, 0]
        return (x,)

    return Family(draw, (0, "x"), (0,), lambda arguments, c: ((c * arguments[0],), c), awkward)


CASES = [
    Case(ts.IVA, spectrograms()),
    Case(ts.IVA, spectrograms(channels=3), {"n_components": 2}, prior=ts.priors.LowRank),
    Case(ts.IVA, spectrograms(bins=9), prior=ts.priors.TalkerNet),
]
