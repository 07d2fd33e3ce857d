import torch

import torchsep as ts
from tests.contract.case import Case, Family


def draw_scenes(batch_shape):
    spectra = torch.rand(*batch_shape, 12, 3).double() ** 2
    shares = (3 * torch.randn(*batch_shape, 3, 60)).double().softmax(-2)
    return (spectra @ shares + 0.02 * torch.rand(*batch_shape, 12, 60),)


def black_flat_and_gappy(arguments):
    (x,) = arguments
    x[0], x[1], x[2, :, ::2] = 0, 1, 0
    return (x,)


SCENES = Family(draw_scenes, (0, "x"), (0,), lambda x, c: ((c * x[0],), 1), black_flat_and_gappy)
CASES = [
    Case(ts.ArchetypalAnalysis, SCENES, {"n_components": 3, "restarts": 2, "tol": 3e-3}),
]
