"""Images as instruments gave them, and how each kind is scored."""

from itertools import product

import numpy as np
import tifffile
import torch
from scipy import ndimage, signal

from benchmarks.image_problems import published

TOOTH_AXIS = 295.6
BORDER = 25


def psnr(estimate, truth, peak=1.0):
    error = np.asarray(estimate, float) - np.asarray(truth, float)
    return float(10 * np.log10(peak**2 / np.mean(error**2)))


def shaken(folder):
    """Each really shaken photograph, with its kernel and the sharp one."""
    arrays = np.load(folder / "measured/shake/levin.npz")
    for image, kernel in product((1, 2), range(1, 9)):
        names = f"shaken{image}_{kernel}", f"sharp{image}"
        y, sharp = (torch.tensor(arrays[name] / 255).float() for name in names)
        yield y, torch.tensor(arrays[f"kernel{kernel}"]).float(), sharp


def aligned_psnr(estimate, sharp):
    """Inside a border, after the best shift in quarter pixels."""
    estimate, inside = np.asarray(estimate).clip(0, 1), np.s_[BORDER:-BORDER, BORDER:-BORDER]

    def score(shift):
        return psnr(ndimage.shift(estimate, shift, order=1)[inside], sharp[inside])

    def rough(shift):
        return psnr(np.roll(estimate, shift, (0, 1))[inside], sharp[inside])

    whole = max(product(range(-8, 9), repeat=2), key=rough)
    return max(score(np.add(whole, part)) for part in product(np.arange(-3, 4) / 4, repeat=2))


def widefield(folder):
    """Each noisy frame, and the mean of 400 on its scale."""
    for path in sorted((folder / "measured/widefield").glob("input_*.tif")):
        frame = tifffile.imread(path).astype(np.float32)
        mean = tifffile.imread(str(path).replace("input_avg1", "target_avg400")).astype(float)
        yield torch.tensor(frame), np.polyval(np.polyfit(mean.ravel(), frame.ravel(), 1), mean)


def counts(folder, peak):
    """Poisson counts of Set12 behind a Gaussian blur; the kernel; and the truth, in counts."""
    steps = np.exp(-0.5 * (np.arange(-6, 7) / 1.6) ** 2)
    kernel = np.outer(steps, steps) / steps.sum() ** 2
    for seed, problem in enumerate(published(folder, "Blur")):
        truth = peak * problem.image.numpy()
        y = np.random.default_rng(seed).poisson(signal.convolve2d(truth, kernel, "valid"))
        yield torch.tensor(y).float(), torch.tensor(kernel).float(), truth[6:-6, 6:-6]


def brain(folder, name="brain"):
    kspace = torch.tensor(np.load(folder / f"measured/mri/{name}.npz")["kspace"])
    return kspace / kspace.abs().max()


def row_masks(rows):
    """About 30% of the rows, with the central 20: evenly, at random, and denser near the centre."""
    distance = (torch.arange(rows) - rows // 2 + 0.5).abs()
    chance = torch.rand(rows, generator=torch.Generator().manual_seed(0))
    masks = [torch.arange(rows) % 4 == 0]
    for order in (chance, chance * distance):
        order = order * (distance > 10)
        masks.append(order <= order.quantile(0.3))
    return [(mask | (distance < 10))[:, None] for mask in masks]


def root_sum_of_squares(kspace):
    images = torch.fft.ifft2(torch.fft.ifftshift(kspace, (-2, -1)), norm="ortho")
    return torch.fft.fftshift(images, (-2, -1)).norm(dim=0)


def tooth(folder):
    """The first slice's sinogram, centred on its axis and binned by two, and its angles."""
    import h5py

    with h5py.File(folder / "measured/ct/tooth.h5") as file:
        data, white, dark = (file[f"exchange/data{end}"][:, 0] for end in ("", "_white", "_dark"))
        degrees = file["exchange/theta"][:]
    sinogram = -np.log((data - dark.mean(0)) / (white.mean(0) - dark.mean(0)))
    centred = ndimage.shift(sinogram, (0, 256.5 - TOOTH_AXIS), order=1)[:, :512]
    return torch.tensor(centred.reshape(-1, 256, 2).mean(2)), degrees


def stack(folder, photons=200):
    """Poisson counts of the bars, of which the brightest voxel expects `photons`; psf; truth."""
    truth, psf = (
        tifffile.imread(folder / f"measured/stack/bars_{name}.tif").astype(float)
        for name in ("actual", "kernel")
    )
    psf /= psf.sum()
    inside = tuple(slice(n // 2, n // 2 + n) for n in truth.shape)
    mean = signal.fftconvolve(truth, psf)[inside].clip(0)
    scale = photons / mean.max()
    y = np.random.default_rng(0).poisson(scale * mean)
    return torch.tensor(y).float(), torch.tensor(psf).float(), scale * truth
