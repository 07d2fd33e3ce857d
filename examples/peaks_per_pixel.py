"""Fit two spectral peaks at every pixel of a map, as one batch.

python examples/peaks_per_pixel.py
"""

import argparse

import torch
from matplotlib.figure import Figure

import torchsep as ts

BANDS = torch.linspace(500, 600, 80, dtype=torch.float64)
NAMES = ["height 1", "centre 1", "width 1", "height 2", "centre 2", "width 2", "baseline"]


def spectrum(p):
    """One pixel's model."""
    first = p[0] * torch.exp(-0.5 * ((BANDS - p[1]) / p[2]) ** 2)
    second = p[3] / (1 + ((BANDS - p[4]) / p[5]) ** 2)
    return first + second + p[6]


def true_maps(size):
    v, u = torch.meshgrid(*[torch.linspace(-1, 1, size, dtype=torch.float64)] * 2, indexing="ij")
    ring = torch.exp(-8 * (torch.hypot(u, v) - 0.6) ** 2)
    maps = [
        100 + 300 * ring,
        530 + 4 * u,
        6 + v,
        200 + 80 * (3 * u).cos(),
        570 + 3 * u * v,
        4 + ring,
    ]
    return torch.stack([*maps, torch.full_like(u, 30)], -1)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=64, help="pixels along each side")
    parser.add_argument("--out", default="peaks.png")
    options = parser.parse_args(arguments)
    torch.manual_seed(0)
    truth = true_maps(options.size)
    counts = torch.poisson(torch.vmap(torch.vmap(spectrum))(truth))
    # Photon counts have their mean for a variance. A dead band gets no weight.
    weight = 1 / counts.clamp(min=1)
    counts[..., 17], weight[..., 17] = torch.nan, 0

    start = truth.new_tensor([[[200, 528, 5, 200, 572, 5, 20]]])
    fit = ts.LevenbergMarquardt().solve(
        lambda p, counts: spectrum(p) - counts, start, counts, weight=weight, bounds=(0, None)
    )
    deviations = ((fit.value - truth) / fit.standard_errors)[..., 1].std()
    print(f"{int(fit.converged.sum())} of {fit.converged.numel()} pixels converged")
    print(f"The errors of centre 1 are {deviations:.2f} of their predicted size")

    figure = Figure(figsize=(11, 5), layout="constrained")
    maps = [*fit.value.unbind(-1), fit.standard_errors[..., 1]]
    for panel, image, name in zip(
        figure.subplots(2, 4).flat, maps, [*NAMES, "error of centre 1"], strict=True
    ):
        figure.colorbar(panel.imshow(image))
        panel.set(title=name, xticks=[], yticks=[])
    figure.savefig(options.out)
    return fit.converged.all(), float(deviations)


if __name__ == "__main__":
    main()
