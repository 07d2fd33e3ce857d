"""Fit many spectra at once: they share their peaks' positions and widths, but not their heights.

python examples/global_fit.py
"""

import argparse

import torch
from matplotlib.figure import Figure

import torchsep as ts

AXIS = torch.linspace(-4, 4, 120, dtype=torch.float64)
# Two centres and two widths. The peaks overlap too much for one noisy spectrum to tell them apart.
SHARED = torch.tensor([-0.5, 0.6, 0.7, 0.5], dtype=torch.float64)


def spectrum(params):
    centre_a, centre_b, width_a, width_b, height_a, height_b, baseline = params
    peak_a = height_a * torch.exp(-0.5 * ((AXIS - centre_a) / width_a) ** 2)
    return peak_a + height_b * torch.exp(-0.5 * ((AXIS - centre_b) / width_b) ** 2) + baseline


def residual(params, observed):
    return spectrum(params) - observed


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spectra", type=int, default=2000)
    parser.add_argument("--out", default="global-fit.png")
    options = parser.parse_args(arguments)
    torch.manual_seed(0)
    count = options.spectra

    # The parameters are the four shared ones, then three for each spectrum.
    index = torch.cat(
        [torch.arange(4).expand(count, 4), 4 + torch.arange(3 * count).view(-1, 3)], 1
    )
    time = torch.linspace(0, 4, count, dtype=torch.float64)
    own = torch.stack([(-time).exp(), 1 - (-time).exp(), 0.1 * torch.randn_like(time)], 1)
    observed = torch.vmap(spectrum)(torch.cat([SHARED, own.flatten()])[index])
    observed += 0.2 * torch.randn_like(observed)

    start = torch.tensor([-1, 1, 1, 1] + [0.5, 0.5, 0] * count, dtype=torch.float64)
    fit = ts.LevenbergMarquardt().solve(ts.Terms(residual, index, observed), start)
    errors = fit.standard_errors_of([0, 1, 2, 3])
    print(f"{len(start)} parameters: {ts.Status(int(fit.status)).name.lower()}")
    for name, true, found, error in zip(
        ("centre A", "centre B", "width A", "width B"), SHARED, fit.value[:4], errors, strict=True
    ):
        print(f"{name}: {found:.4f} +- {error:.4f}, truly {true}")

    figure = Figure(figsize=(9, 3.5), layout="constrained")
    one, all_of_them = figure.subplots(1, 2)
    one.plot(AXIS.numpy(), observed[count // 6].numpy(), ".", label="observed")
    one.plot(AXIS.numpy(), spectrum(fit.value[index[count // 6]]).numpy(), label="fitted")
    one.set_title("one spectrum")
    all_of_them.plot(
        time.numpy(), fit.value[index[:, 4:6]].numpy(), ".", markersize=2, label=["A", "B"]
    )
    all_of_them.set(title="the heights in all spectra", xlabel="time")
    for panel in (one, all_of_them):
        panel.legend()
    figure.savefig(options.out, dpi=90)
    return fit.converged, (fit.value[:4] - SHARED) / errors


if __name__ == "__main__":
    main()
