"""The published image problems, and others on freely licensed images."""

import math
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch.nn import functional

import torchsep as ts
from torchsep import operators

NAMES = ("Set11 10%", "Set11 25%", "MRI 20%", "Blur")


class Problem(NamedTuple):
    """`y` measures `image`, which may have been padded at its right and lower edges."""

    image: torch.Tensor
    operator: ts.Operator
    y: torch.Tensor
    noise_std: float

    def psnr(self, estimate):
        height, width = self.image.shape[-2:]
        error = estimate[..., :height, :width].clamp(0, 1) - self.image
        return float(-10 * error.square().mean().log10())


def measured(image, operator, noise_std=0.0, padded=None, seed=0):
    clean = operator(image if padded is None else padded)
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(clean.shape, dtype=clean.dtype, generator=generator)
    return Problem(image, operator, clean + noise_std * noise, noise_std)


def published(folder, name):
    """The problems of one of `NAMES`, as in the papers on ISTA-Net and DPIR."""
    arrays = {key: torch.tensor(a) for key, a in np.load(folder / "images/operators.npz").items()}
    subfolder = {"MRI 20%": "mri", "Blur": "set12"}.get(name, "set11")
    problems = []
    for seed, path in enumerate(sorted((folder / "images" / subfolder).glob("*.png"))):
        with Image.open(path) as file:
            image = torch.tensor(np.asarray(file.convert("L")) / 255, dtype=torch.float32)
        if name == "MRI 20%":
            problems.append(measured(image, operators.Fourier(arrays["mask20"], real=True)))
        elif name == "Blur":
            blur = operators.Blur(arrays["levin1"], image.shape)
            problems.append(measured(image, blur, 0.01, seed=seed))
        else:
            padded = functional.pad(image, (0, -image.shape[1] % 33, 0, -image.shape[0] % 33))
            blocks = operators.Blocks(arrays[f"phi{name[-3:-1]}"], padded.shape)
            problems.append(measured(image, blocks, padded=padded))
    return problems


@torch.no_grad()
def score(solver, problems):
    """The mean PSNR in dB."""
    return float(
        np.mean([p.psnr(solver.solve(p.y, p.operator, p.noise_std).value) for p in problems])
    )


def motorcycle():
    """A colour photograph `(3, 250, 370)` that no network trained on."""
    from skimage import data

    image = torch.tensor(data.stereo_motorcycle()[0] / 255, dtype=torch.float32).permute(2, 0, 1)
    return functional.avg_pool2d(image, 2)


def by_hand(operator, shape):
    """The same map as two plain functions, which have no closed form."""
    return ts.Operator(operator.forward, operator.adjoint, shape)


def downsampling(shape):
    """The mean of each 2 x 2 block."""
    return ts.Operator(
        lambda s: functional.avg_pool2d(s, 2),
        lambda x: x.repeat_interleave(2, -1).repeat_interleave(2, -2) / 4,
        shape,
    )


def radon(size, views):
    """Sums along parallel lines; each pixel is shared between its two nearest detectors."""
    places, detectors = torch.arange(size) - (size - 1) / 2, math.ceil(size * 2**0.5) + 2
    angles = (torch.arange(views) * math.pi / views)[:, None, None]
    hits = (places[:, None] * angles.sin() + places * angles.cos() + detectors / 2).flatten(1)
    share, first = hits.frac(), hits.long() + detectors * torch.arange(views)[:, None]

    def forward(s):
        sums, pixels = s.new_zeros(len(s), views * detectors), s.flatten(1)[:, None]
        for index, weight in ((first, 1 - share), (first + 1, share)):
            sums = sums.index_add(1, index.flatten(), (pixels * weight).flatten(1))
        return sums

    def adjoint(x):
        return torch.lerp(x[:, first], x[:, first + 1], share).sum(1).view(-1, size, size)

    return ts.Operator(forward, adjoint, (size, size))


def unseen():
    """Problems whose operators, or whose kind of image, are not in any network's training."""
    from skimage import data

    colour = motorcycle()[:, 60:188, 130:258]
    grey, small = colour.mean(0), colour.mean(0)[32:96, 32:96]
    phantom = torch.tensor(data.shepp_logan_phantom(), dtype=torch.float32)
    phantom = functional.interpolate(phantom[None, None], 64, mode="area")[0, 0]
    generator = torch.Generator().manual_seed(0)
    places = torch.linspace(-1, 1, 128)
    corners = torch.tensor([-1 - 1j, -1 + 1j, 1 - 1j, 1 + 1j])[:, None, None]
    offsets = places[:, None] + 1j * places - corners
    coils = torch.polar((-offsets.abs().square() / 2).exp(), offsets.real)
    rows = (torch.arange(128) % 4 == 0) | (places.abs() < 0.1)
    bayer = torch.tensor([[0, 1], [1, 2]]).repeat(64, 64) == torch.arange(3)[:, None, None]
    diagonal = operators.Blur(torch.eye(9) / 9, grey.shape, "valid")
    keep = torch.rand(colour.shape[1:], generator=generator) < 0.3
    scanner = operators.Fourier(
        rows[:, None], grey.shape, real=True, sensitivities=coils, centred=True
    )
    return {
        "2x downsampling": measured(grey, downsampling(grey.shape)),
        "2x downsampling, noise 0.02": measured(grey, downsampling(grey.shape), 0.02),
        "Radon, 30 views": measured(small, radon(64, 30)),
        "Radon, 30 views, noise 0.2": measured(small, radon(64, 30), 0.2),
        "Radon, 20 views of a phantom, noise 0.05": measured(phantom, radon(64, 20), 0.05),
        "Valid blur, noise 0.01": measured(grey, diagonal, 0.01),
        "Four coils, a third of the rows, noise 0.01": measured(grey, scanner, 0.01),
        "Colour, 30% of the pixels": measured(colour, operators.Mask(keep, colour.shape)),
        "Colour, Bayer mosaic": measured(colour, operators.Mask(bayer)),
        "Denoising, noise 0.2": measured(grey, operators.Mask(torch.ones_like(grey)), 0.2),
    }
