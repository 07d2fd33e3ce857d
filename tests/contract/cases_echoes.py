import torch

import torchsep as ts
from tests.contract.case import Case, Family
from tests.contract.cases_rooms import spectrograms


def draw(batch_shape):
    """One sound that comes and goes, in two channels, with an echo in each."""
    levels = (2 * torch.randn(*batch_shape, 1, 1, 60)).exp()
    sound = levels * torch.randn(*batch_shape, 1, 5, 60, dtype=torch.complex128)
    direct, late = torch.randn(2, *batch_shape, 2, 5, 1, dtype=torch.complex128)
    x = direct * sound + 0.5 * late * torch.nn.functional.pad(sound, (2, -2))
    return (x + 0.1 * torch.randn_like(x),)


ECHOES = Family(draw, (0, "x"), (0,), spectrograms().rescale, spectrograms().awkward)
CASES = [
    Case(ts.WPE, ECHOES, {"taps": 2}),
    Case(ts.WPE, ECHOES, {"taps": 1}, prior=ts.priors.TimeVaryingGaussian),
]
