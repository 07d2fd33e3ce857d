"""`torchsep demo`: what it shows."""

import itertools
import logging
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from lightning import Trainer
from matplotlib import get_data_path
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from PIL import Image
from torch import Tensor

from torchsep import metrics
from torchsep.cli.figures import show_image
from torchsep.imaging.plug_and_play import PlugAndPlay
from torchsep.io.atomic import atomic_path
from torchsep.io.shipped import pretrained
from torchsep.linalg.lstsq import lstsq
from torchsep.operators import Blocks
from torchsep.signals.enhance import enhance
from torchsep.signals.separate import separate
from torchsep.sparse.emmap import EMMAP
from torchsep.sparse.ista import ISTA
from torchsep.sparse.vamp import VAMP
from torchsep.training import SparseData, UnrolledModule
from torchsep.training.batches import SparseBatch

_LAYERS, _STEPS = 8, 120
_RATE, _SECONDS = 8000, 6


def show() -> None:
    figure = Figure(figsize=(12, 11), layout="constrained")
    grid = figure.add_gridspec(4, 1, height_ratios=(3.3, 2.2, 3, 2.3))
    first, second, top, bottom = (figure.add_subfigure(grid[row]) for row in range(4))
    _restore_a_photograph(first)
    _enhance_a_meeting(second)
    left, right = top.subplots(1, 2, width_ratios=(2, 1))
    _recover(left)
    _train(right)
    _separate_photographs(bottom)
    names = (f"torchsep-demo{f'-{n}' if n > 1 else ''}.png" for n in itertools.count(1))
    name = next(name for name in names if not Path(name).exists())
    with atomic_path(name) as partial:
        figure.savefig(partial, format="png", dpi=80)
    print(f"\nSaved {name}")


def _restore_a_photograph(figure: SubFigure) -> None:
    """The portrait of Grace Hopper that comes with matplotlib, which training never saw."""
    with Image.open(Path(get_data_path(), "sample_data", "grace_hopper.jpg")) as file:
        portrait = Tensor(np.array(file.convert("L"))) / 255
    image = portrait[50:306, 130:386]
    generator = torch.Generator().manual_seed(0)
    projections = torch.linalg.qr(torch.randn(1024, 102, generator=generator)).Q.T
    camera = Blocks(projections, image.shape)
    y = camera(image)
    solvers: dict[str, Callable[..., Tensor]] = {
        "Least squares": lambda y, camera, _: camera.adjoint(y),
        "PlugAndPlay, classical": PlugAndPlay(),
        "image-general, trained": pretrained("image-general"),
    }
    print("A real photograph, from one random measurement for every ten pixels")
    print(f"  {'':34}{'PSNR, dB':>8}{'seconds':>9}")
    *panels, last = figure.subplots(1, 4)
    for panel, (name, solve) in zip(panels, solvers.items(), strict=True):
        start = time.perf_counter()
        with torch.no_grad():
            found = solve(y, camera, 0.0).clamp(0, 1)
        psnr = -10 * (found - image).square().mean().log10()
        print(f"  {name:34}{psnr:8.1f}{time.perf_counter() - start:9.2f}")
        show_image(panel, found.numpy(), f"{name}: {psnr:.1f} dB")
    show_image(last, image.numpy(), "original")


def _enhance_a_meeting(figure: SubFigure) -> None:
    """The voices are syllables of gliding pitch, so that the package needs no recording."""
    generator, length = torch.Generator().manual_seed(0), _SECONDS * _RATE
    knots = torch.rand(2, 2, 5 * _SECONDS, generator=generator)
    glide, syllables = torch.nn.functional.interpolate(knots, length, mode="linear")
    phase = (Tensor([[100], [180]]) + 50 * glide).cumsum(1) * 2 * torch.pi / _RATE
    orders = torch.arange(1, 16)[:, None, None]
    voices = ((orders * phase).sin() / orders).sum(0) * (syllables - 0.3).relu()
    x = torch.stack([voices[0].roll(2 * m) + voices[1].roll(-3 * m) for m in range(3)])
    x += 0.05 * torch.randn(x.shape, generator=generator)

    start = time.perf_counter()
    talkers = enhance(x, _RATE)
    seconds = time.perf_counter() - start
    print("\nA meeting of two synthetic voices, on three noisy microphones")
    print(f"  {'':32}{'SI-SDR, dB':>10}{'seconds':>9}")
    print(f"  {'first microphone':34}{metrics.si_sdr(x[[0, 0]], voices).mean():8.1f}")
    label = f"enhance, which counts {len(talkers)} talkers"
    print(f"  {label:34}{metrics.si_sdr(talkers, voices).mean():8.1f}{seconds:9.2f}")

    sounds = torch.cat([x[:1], talkers])
    spectra = torch.stft(sounds, 512, window=torch.hann_window(512), return_complex=True)
    levels = 20 * (spectra.abs() / spectra.abs().max() + 1e-3).log10()
    titles = ["synthetic voices in noise", *(f"enhance: talker {n}" for n in range(1, len(sounds)))]
    for panel, level, title in zip(figure.subplots(1, len(sounds)), levels, titles, strict=True):
        panel.imshow(level[:160], "magma", aspect="auto", origin="lower", vmin=-60, vmax=0)
        panel.set_title(title, fontsize=10)
        panel.set_axis_off()


def _recover(panel: Axes) -> None:
    batch = SparseData(400, 1000, activity=0.1, noise_std=0.01, batch_size=128).draw("test", 0)
    assert isinstance(batch, SparseBatch)
    print("\n1000 spiky sources, 10% active, from 400 noisy mixtures; 128 problems at once")
    print(f"  {'':34}{'SNR, dB':>8}{'ms each':>9}")
    solvers: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
        "Minimum-norm least squares": lambda x, A: lstsq(A, x),
        "ISTA (Lasso)": ISTA(),
        "VAMP": VAMP(),
        "EMMAP, 6 layers, pretrained": pretrained("emmap-spiky"),
        "EMMAP": EMMAP(),
    }
    for name, solve in solvers.items():
        start = time.perf_counter()
        with torch.no_grad():
            estimate = solve(batch.x, batch.A)
        each = 1e3 * (time.perf_counter() - start) / len(estimate)
        print(f"  {name:34}{metrics.snr(estimate, batch.sources).mean():8.1f}{each:9.2f}")
    oracle = metrics.snr(batch.oracle(), batch.sources).mean()
    print(f"  {'Oracle that knows the support':34}{oracle:8.1f}")

    panel.vlines(range(300), 0, batch.sources[0, :300], color="0.6", label="true")
    panel.plot(estimate[0, :300], ".", markersize=4, label="EMMAP")
    panel.set(title="300 of 1000 sources, from 400 noisy mixtures", xlabel="source")
    panel.legend()


def _train(panel: Axes) -> None:
    data = SparseData(60, 120, activity=0.1, noise_std=0.01, batch_size=64, steps_per_epoch=_STEPS)
    module = UnrolledModule("ISTA", _LAYERS, {"matrix": "analytic"}, learning_rate=0.05)
    batch = data.draw("test", 0)
    assert isinstance(batch, SparseBatch)

    def trace(label: str) -> None:
        with torch.no_grad():
            steps = batch.solve(module.net, history=True).history
        assert steps is not None
        errors = [float(metrics.nmse(step, batch.sources)) for step in steps]
        panel.plot(range(1, _LAYERS + 1), errors, "o-", label=label)
        print(f"  {label:34}{errors[-1]:8.1f}")

    print(f"\nISTA unrolled to {_LAYERS} layers, on a 60 x 120 matrix that training never saw")
    print(f"  {'':34}{'NMSE, dB':>8}")
    trace("untrained")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        Trainer(
            accelerator="cpu",
            max_epochs=1,
            limit_val_batches=0,
            gradient_clip_val=1.0,
            barebones=True,
        ).fit(module, data)
    trace(f"after {_STEPS} training steps")
    panel.set(title="Unrolled ISTA", xlabel="layer", ylabel="NMSE, dB")
    panel.legend()


def _separate_photographs(figure: SubFigure) -> None:
    try:
        from skimage import color, data, util
    except ImportError:
        print("\nThe photographs are skipped: they need scikit-image, the [images] extra.")
        return
    pictures = (data.camera(), color.rgb2gray(data.astronaut()), data.brick())
    sources = torch.stack([Tensor(util.img_as_float32(picture)) for picture in pictures])
    mixing = torch.tensor([[0.5, 0.3, 0.2], [0.3, 0.4, 0.3], [0.25, 0.2, 0.55]])
    mixtures = torch.tensordot(mixing, sources, 1)
    separated = separate(mixtures, transform="gradient")
    print("\nThree mixed photographs, separated blind by relative Newton")
    print(f"  {'':32}{'SI-SDR, dB':>10}")
    panels = iter(figure.subplots(1, 6))
    for label, images in (("mixture", mixtures), ("separated", separated)):
        print(f"  {label:34}{metrics.si_sdr(images.flatten(1), sources.flatten(1)).mean():8.1f}")
        for image in images:
            show_image(next(panels), image.numpy(), label)
