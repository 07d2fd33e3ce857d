import torch

import torchsep as ts
from tests.contract.case import Case, Family

SHAPE = (11, 14)


@ts.register
class Inpainting(ts.PlugAndPlay):
    """Takes the mask itself, so that the suite can convert it and differentiate by it."""

    def solve(self, y, mask, **options):
        return super().solve(y, ts.operators.Mask(mask), 0, **options)


@ts.register
class Deblurring(ts.PlugAndPlay):
    """As `Inpainting`, for a kernel; it has no closed form, and estimates the noise."""

    def solve(self, y, kernel, **options):
        return super().solve(y, ts.operators.Blur(kernel, SHAPE, "valid"), **options)


@ts.register
class Weighted(ts.PlugAndPlay):
    """Denoises with a weight for each pixel, which the suite can differentiate by."""

    def solve(self, y, weight, **options):
        y = torch.as_tensor(y)
        everything = ts.operators.Mask(y.new_ones(SHAPE))
        level = 0.3 * (y.nan_to_num(0, 0, 0).abs().mean((-2, -1)))
        return super().solve(y, everything, level, weight, **options)


def family(operator, tensor):
    def draw(batch_shape):
        images = torch.randn(*batch_shape, *SHAPE, dtype=torch.float64).cumsum(-1).cumsum(-2)
        kept = tensor().double()
        return operator(kept)(images), kept

    def awkward(arguments):
        """A black image and a flat one."""
        y, kept = arguments
        return torch.stack([0 * y[0], operator(kept)(y.new_ones(SHAPE)), y[2]]), kept

    return Family(draw, (0, "y"), (0,), lambda given, c: ((c * given[0], given[1]), c), awkward)


MASKED = family(ts.operators.Mask, lambda: (torch.rand(SHAPE) < 0.6) * (1 + torch.rand(SHAPE)))
BLURRED = family(lambda k: ts.operators.Blur(k, SHAPE, "valid"), lambda: torch.rand(2, 3) ** 3)


WEIGHTED = family(lambda weight: lambda image: image, lambda: 0.5 + torch.rand(SHAPE))


def small_net():
    return ts.priors.PictureNet(width=4)


def scene_net():
    return ts.priors.SceneNet(width=4)


def few_steps():
    return ts.priors.TotalVariation(steps=2)


CASES = [
    # Exact data leave nothing for the knobs of the noise to weigh.
    Case(Inpainting, MASKED, {"annealing": 0.6}, prior=small_net, idle=("noise_weight", "ridge")),
    Case(Deblurring, BLURRED, {"annealing": 0.6, "cg_steps": 1}, prior=few_steps),
    Case(Weighted, WEIGHTED, {"annealing": 0.6, "cg_steps": 2}, prior=scene_net),
]
