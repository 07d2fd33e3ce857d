"""Matrix-free problems on a 512 x 512 photograph."""

import torch

import torchsep as ts
from benchmarks.harness import DEVICE, peak_megabytes, table, timed
from tests.problems import photographs


def psnr(estimate, image):
    return float(-10 * (estimate - image).square().mean().log10())


def haar_atoms():
    """Undecimated Haar wavelets at three scales, and the local mean: 10 kernels of 8 x 8."""
    atoms = []
    for size in (2, 4, 8):
        flat, step = torch.ones(size), torch.tensor([1.0, -1]).repeat_interleave(size // 2)
        for rows, columns in ((flat, step), (step, flat), (step, step)):
            atoms.append(
                torch.nn.functional.pad(rows[:, None] * columns / size, [(8 - size) // 2] * 4)
            )
    return torch.stack([*atoms, torch.full((8, 8), 1 / 8)])[None].to(DEVICE)


def deblur():
    image = photographs()[:1].to(DEVICE)
    line = torch.exp(-0.5 * (torch.arange(-6.0, 7) / 2) ** 2)
    blur = ts.Convolution(
        (line[:, None] * line / line.sum() ** 2)[None, None].to(DEVICE), "circular"
    )
    atoms = ts.Convolution(haar_atoms(), "circular")
    blurred = blur(image) + 0.002 * torch.randn_like(image)
    both = ts.Operator(
        lambda s: blur(atoms(s)), lambda x: atoms.adjoint(blur.adjoint(x)), (10, 512, 512)
    )
    mean = blurred.mean()
    restored = atoms(ts.ISTA(1e-4, max_iter=100, tol=0)(blurred - mean, both)) + mean
    return f"{psnr(blurred, image):.1f} dB blurred, {psnr(restored, image):.1f} dB restored"


def code():
    image, atoms = photographs()[:1].to(DEVICE), ts.Convolution(haar_atoms())
    codes = ts.ISTA(0.03, max_iter=100, tol=0)(image, atoms)
    return f"{psnr(atoms(codes), image):.1f} dB with {(codes != 0).float().mean():.0%} of the codes"


def run():
    rows = []
    for name, task in (("Deblurring", deblur), ("Convolutional coding", code)):
        seconds, result = timed(task, 1, warm_up=False)
        rows.append([name, result, seconds, peak_megabytes(task)])
    table(
        "512 x 512, 10 Haar kernels, 100 ISTA steps", ["Task", "PSNR", "Seconds", "Peak MB"], rows
    )
