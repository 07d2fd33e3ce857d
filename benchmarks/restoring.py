"""`restore` at its defaults on real measurements, beside peers that are tuned on the truth."""

import time

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import fft, ndimage, signal
from skimage import restoration, transform

import torchsep as ts
from benchmarks import measured_problems as problems
from benchmarks.harness import RESULTS, data_dir, table
from benchmarks.measured_problems import aligned_psnr, psnr
from torchsep import operators

GAUSSIANS = (0.7, 1, 1.2, 1.4, 1.7, 2, 2.4, 3, 4)
WAVELET_WEIGHTS = (3e-5, 1e-4, 3e-4, 1e-3)


def richardson_lucy(y, psf, steps):
    """Its image after each step. Like ours, it reaches beyond the edges of the data."""
    y, psf = np.asarray(y), np.asarray(psf)
    shape = np.add(y.shape, psf.shape) - 1
    period = [fft.next_fast_len(int(length), real=True) for length in shape]
    response = fft.rfftn(psf / psf.sum(), period)
    valid = tuple(slice(k - 1, n) for k, n in zip(psf.shape, shape, strict=True))
    inside = tuple(
        slice((k - 1) // 2, (k - 1) // 2 + n) for k, n in zip(psf.shape, y.shape, strict=True)
    )

    def back(values):
        whole = np.zeros(period, y.dtype)
        whole[valid] = values
        return fft.irfftn(fft.rfftn(whole) * response.conj(), period)

    seen, image = back(1).clip(1e-3), np.full(period, y.mean())
    for _ in range(steps):
        blurred = fft.irfftn(fft.rfftn(image) * response, period)[valid]
        image = image * back(y / blurred.clip(1e-6)).clip(0) / seen
        yield image[inside]


def by_scikit_image(y, psf, steps=50):
    """With the psf's centre where it expects it."""
    odd = np.pad(psf.numpy(), [(0, 1 - n % 2) for n in psf.shape])
    return restoration.richardson_lucy(y.numpy(), odd, steps, clip=False)


def photographs(folder):
    old, scores = ts.pretrained("image-general"), []
    for y, kernel, sharp in problems.shaken(folder):
        steps = list(richardson_lucy(y, kernel, 120))[29::30]
        found = [y, ts.restore(y, psf=kernel), ts.restore(y, psf=kernel, solver=old)]
        found += [by_scikit_image(y, kernel), *steps]
        scores.append([aligned_psnr(each, sharp) for each in found])
    given, ours, before, default, *tuned = np.mean(scores, 0)
    return [["16 really shaken photographs", given, ours, before, default, max(tuned)]]


def frames(folder):
    """Each half of the frames is scored by a network that was tuned on the other half."""
    pairs, old = list(problems.widefield(folder)), ts.pretrained("image-general")

    def score(restored):
        return np.mean([psnr(restored(y), x, np.ptp(x)) for y, x in pairs])

    def gaussian(width):
        return score(lambda y: ndimage.gaussian_filter(y.numpy(), width))

    start, tuned = time.perf_counter(), {}
    for own, others in ((pairs[:2], pairs[2:]), (pairs[2:], pairs[:2])):
        net = ts.training.finetune(ts.pretrained("image-general-2"), [y for y, _ in others])
        tuned |= {id(y): net for y, _ in own}
    print(f"finetune takes {(time.perf_counter() - start) / 2:.0f} s.\n")
    plain = score(lambda y: old(y, operators.Mask(torch.ones_like(y))))
    print(f"image-general by itself gives {plain:.2f} dB on the widefield frames.\n")
    before, peers = score(lambda y: ts.restore(y, solver=old)), map(gaussian, GAUSSIANS)
    return [
        [
            "4 widefield frames",
            score(lambda y: y),
            score(ts.restore),
            before,
            gaussian(1),
            max(peers),
        ],
        [
            "The same, after finetune",
            "",
            score(lambda y: ts.restore(y, solver=tuned[id(y)])),
            "",
            "",
            "",
        ],
    ]


def photons(folder):
    old, rows = ts.pretrained("image-general"), []
    for peak in (5, 50):
        scores = []
        for y, kernel, truth in problems.counts(folder, peak):
            found = [y, ts.restore(y, psf=kernel), ts.restore(y, psf=kernel, solver=old)]
            best = max(psnr(each, truth, peak) for each in richardson_lucy(y, kernel, 30))
            scores.append(
                [*(psnr(x, truth, peak) for x in (*found, by_scikit_image(y, kernel))), best]
            )
        rows.append([f"Blurred counts, peak {peak}", *np.mean(scores, 0)])
    return rows


def by_sigpy(kspace, weights):
    import sigpy.mri

    data = kspace.numpy()
    maps = sigpy.mri.app.EspiritCalib(data, calib_width=20, show_pbar=False).run()
    return maps, [
        sigpy.mri.app.L1WaveletRecon(data, maps, weight, show_pbar=False).run()
        for weight in weights
    ]


def scanner(kspace, sets=1):
    maps = operators.coil_maps(kspace, sets)
    sampled = (kspace != 0).any(0)
    return operators.Fourier(sampled, sensitivities=maps, sum_sets=sets > 1, centred=True)


def brains(folder):
    whole, old, scores = problems.brain(folder), ts.pretrained("image-general"), []
    truth = problems.root_sum_of_squares(whole).numpy()
    # In the air, the truth is only its own noise, which a clean answer is blamed for lacking.
    head = ndimage.binary_fill_holes(truth > 0.1 * truth.max())
    for mask in problems.row_masks(whole.shape[1]):
        kspace = whole * mask
        op = scanner(kspace)
        found = [problems.root_sum_of_squares(kspace), ts.restore(kspace, op)]
        found += [ts.restore(kspace, op, solver=old), *by_sigpy(kspace, WAVELET_WEIGHTS)[1]]
        found = [np.abs(np.asarray(each)) for each in found]
        scores.append([[psnr(x[at], truth[at], truth.max()) for x in found] for at in (..., head)])
    labels = "Raw 8-coil brain, three masks", "The same, inside the head"
    rows = [
        [name, *row[:3], "", max(row[3:])]
        for name, row in zip(labels, np.mean(scores, 0), strict=True)
    ]
    return [*rows, folded(folder)]


def folded(folder):
    """It has no full scan, so a fifth of its outer lines are held out and predicted."""
    whole = problems.brain(folder, "brain_folded")
    places = torch.arange(whole.shape[2])
    held = (places // 2 % 5 == 0) & ((places - len(places) // 2).abs() > 12) & (whole != 0)
    kspace, everything = whole * ~held, torch.ones(whole.shape[1:])

    def snr(image, maps):
        sets = maps.ndim > 3
        predicted = operators.Fourier(everything, sensitivities=maps, sum_sets=sets, centred=True)
        return float(20 * (whole[held].norm() / (predicted(image) - whole)[held].norm()).log10())

    op, (maps, images) = scanner(kspace, 2), by_sigpy(kspace, WAVELET_WEIGHTS)
    ours = [ts.restore(kspace, op, solver=each) for each in (None, ts.pretrained("image-general"))]
    peer = max(snr(torch.tensor(image), torch.tensor(maps)) for image in images)
    scores = [snr(image, op.sensitivities) for image in ours]
    return ["The brain that folds over: SNR of held-out lines", "", *scores, "", peer]


def teeth(folder):
    (sinogram, degrees), old, scores = problems.tooth(folder), ts.pretrained("image-general"), []
    shape, peak = (sinogram.shape[1],) * 2, float(sinogram.max())
    every = operators.Radon(degrees, shape)
    for views in (15, 25, 40):
        used = np.isin(np.arange(len(degrees)), np.arange(views) * len(degrees) // views)
        y, op = sinogram[used], operators.Radon(degrees[used], shape)
        found, image = [transform.iradon(y.numpy().T, degrees[used])], None
        found += [ts.restore(y, op), ts.restore(y, op, solver=old)]
        for _ in range(10):
            image = transform.iradon_sart(y.numpy().T, degrees[used], image)
            found.append(image.copy())
        images = torch.stack([torch.as_tensor(each).float() for each in found])
        scores.append([psnr(each[~used], sinogram[~used], peak) for each in every(images)])
    given, ours, before, *steps = np.mean(scores, 0)
    return [
        ["The tooth from 15 to 40 views, on the others", given, ours, before, steps[0], max(steps)]
    ]


def stacks(folder):
    y, psf, truth = problems.stack(folder)
    solvers = {
        "restore": lambda: ts.restore(y, psf=psf),
        "scikit-image's Richardson-Lucy at its 50 steps": lambda: by_scikit_image(y, psf),
        "the same at 300": lambda: by_scikit_image(y, psf, 300),
        "ours at 300": lambda: [None, *richardson_lucy(y, psf, 300)][-1],
    }
    scores = []
    for name, solver in solvers.items():
        start = time.perf_counter()
        scores.append(psnr(solver(), truth, truth.max()))
        print(f"The stack by {name}: {scores[-1]:.2f} dB in {time.perf_counter() - start:.1f} s.\n")
    ours, default, *longer = scores
    return [
        ["3-D stack at 200 photons", psnr(y, truth, truth.max()), ours, "", default, max(longer)]
    ]


def picture():
    """Simulated, on freely licensed images that the network did not train on."""
    from skimage import data
    from sklearn.datasets import load_sample_image

    random, steps = np.random.default_rng(0), np.linspace(0, 1, 200)
    path = np.histogram2d(8 + 6 * np.sin(5 * steps), 2 + 13 * steps, 17, [[0, 17]] * 2)[0] / 200
    roofs = load_sample_image("china.jpg")[52:324, 32:304] / 255
    shaken = signal.fftconvolve(roofs, path[..., None], "valid") + random.normal(
        0, 0.01, (256, 256, 3)
    )
    counts = random.poisson(data.cell()[230:486, 290:546] / 255 * 8).astype(float)
    phantom = transform.resize(data.shepp_logan_phantom(), (256, 256))
    rays = operators.Radon(np.arange(24) * 7.5, phantom.shape)
    sinogram = rays(phantom) + torch.tensor(random.normal(0, 0.3, rays.data_shape))
    back = transform.iradon(sinogram.numpy().T, np.array(rays.degrees))
    shown = {
        "A shaken photograph": (shaken, ts.restore(shaken, psf=path)),
        "A cell, in 8 photons at most": (counts / 8, ts.restore(counts) / 8),
        "24 views, filtered back-projection": (2 * back, 2 * ts.restore(sinogram, rays)),
    }
    figure = Figure(figsize=(8.4, 5.9), layout="constrained")
    for panels, (label, images) in zip(figure.subplots(2, 3).T, shown.items(), strict=True):
        for panel, title, image in zip(panels, (label, "restore"), images, strict=True):
            panel.imshow(np.asarray(image).clip(0, 1), cmap="gray", vmin=0, vmax=1)
            panel.set_title(title, fontsize=10)
            panel.set_axis_off()
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "images.jpg", dpi=100, pil_kwargs={"quality": 92})


@torch.no_grad()
def run(kinds=(photographs, frames, photons, brains, teeth, stacks)):
    picture()
    if (folder := data_dir()) is None:
        return
    rows = [row for kind in kinds for row in kind(folder)]
    table(
        "PSNR in dB",
        ["Measurement", "Input", "restore", "with image-general", "Peer's default", "Peer's best"],
        [[cell if isinstance(cell, str) else f"{cell:.2f}" for cell in row] for row in rows],
    )
