"""Learn a convolutional dictionary through unrolled ISTA, and denoise photographs with it.

python examples/image_denoising.py

It needs scikit-image and PyWavelets: the [images] extra.
"""

import argparse

import numpy as np
import torch
from matplotlib.figure import Figure
from skimage import color, data, restoration, util
from torch import nn
from tqdm import trange

import torchsep as ts

NOISE, PATCH = 25 / 255, 40
TRAINING = ["astronaut", "coffee", "rocket", "brick", "grass", "page", "immunohistochemistry"]
HELD_OUT = ["camera", "chelsea", "coins"]


class Denoiser(nn.Module):
    def __init__(self, atoms=32, size=7, layers=8):
        super().__init__()
        dictionary = torch.randn(1, atoms, size, size)
        solver = ts.ISTA(penalty=1.5 * NOISE, continuation=False).unroll(layers)
        self.coding = ts.SparseCoding(solver, dictionary, learn=True, output="reconstruction")
        self.smooth = nn.Sequential(nn.ReflectionPad2d(4), nn.AvgPool2d(5, 1), nn.AvgPool2d(5, 1))

    def forward(self, noisy):
        # Only the detail is sparse; the local mean passes by.
        base = self.smooth(noisy)
        return base + self.coding(noisy - base)


def photograph(name):
    image = util.img_as_float32(getattr(data, name)())
    return torch.from_numpy(color.rgb2gray(image) if image.ndim == 3 else image)


def train(model, steps):
    device = model.coding.dictionary.device
    images = [photograph(name).to(device) for name in TRAINING]
    optimiser = torch.optim.Adam(model.parameters(), 0.05, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)

    def patch(image):
        top, left = (int(torch.randint(side - PATCH, ())) for side in image.shape)
        return image[None, top : top + PATCH, left : left + PATCH].rot90(top % 4, (1, 2))

    for _ in trange(steps, disable=None):
        clean = torch.stack([patch(image) for image in images])
        optimiser.zero_grad()
        (model(clean + NOISE * torch.randn_like(clean)) - clean).square().mean().backward()
        optimiser.step()
        schedule.step()


def psnr(estimate, clean):
    return float(-10 * np.log10(np.mean((np.clip(estimate, 0, 1) - clean) ** 2)))


def rivals(noisy):
    """scikit-image's denoisers over their settings; each image later takes its best."""
    return {
        "total variation": [
            restoration.denoise_tv_chambolle(noisy, weight=weight)
            for weight in np.geomspace(0.05, 0.16, 9)
        ],
        "wavelets": [
            restoration.denoise_wavelet(noisy, factor * NOISE, wavelet)
            for wavelet in ("db1", "db2", "sym4", "coif2")
            for factor in (0.9, 1.0, 1.1)
        ],
    }


@torch.no_grad()
def evaluate(model, side, path):
    figure = Figure(figsize=(12, 3 * len(HELD_OUT)), layout="constrained")
    scores = {}
    for name, panels in zip(HELD_OUT, figure.subplots(len(HELD_OUT), 4), strict=True):
        clean = photograph(name)[:side, :side]
        noisy = clean + NOISE * torch.randn_like(clean)
        results = {"noisy": [noisy.numpy()], **rivals(noisy.numpy())}
        results["sparse coding"] = [model(noisy[None, None])[0, 0].numpy()]
        for panel, (method, candidates) in zip(panels, results.items(), strict=True):
            values = [psnr(candidate, clean.numpy()) for candidate in candidates]
            scores.setdefault(method, []).append(max(values))
            panel.imshow(candidates[np.argmax(values)], cmap="gray", vmin=0, vmax=1)
            panel.set(title=f"{method}, {max(values):.2f} dB", xticks=[], yticks=[])
    figure.savefig(path)
    for method, values in scores.items():
        listed = ", ".join(
            f"{name} {value:.2f}" for name, value in zip(HELD_OUT, values, strict=True)
        )
        print(f"{method}: {np.mean(values):.2f} dB PSNR ({listed})")
    return {method: np.mean(values) for method, values in scores.items()}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=800)
    parser.add_argument("--side", type=int, help="evaluate on a corner of this size only")
    parser.add_argument("--out", default="denoising.png")
    options = parser.parse_args(arguments)
    torch.manual_seed(0)
    model = Denoiser().to("cuda" if torch.cuda.is_available() else "cpu")
    train(model, options.steps)
    return evaluate(model.cpu(), options.side, options.out)


if __name__ == "__main__":
    main()
