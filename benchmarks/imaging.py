"""Image recovery against DeepInverse's total variation, and the manual's picture."""

import numpy as np
import torch
from matplotlib.figure import Figure
from skimage import data

import torchsep as ts
from benchmarks.harness import RESULTS, data_dir, peak_megabytes, table, timed
from benchmarks.image_problems import NAMES, by_hand, measured, published, score
from tests import deepinverse
from torchsep import operators

# Set11 at 10% and 25%, from the papers' tables.
PUBLISHED = {"ISTA-Net+, published": (26.58, 32.48), "COAST, published": (28.74, 33.98)}
PEER_STEPS = 250
PEER_WEIGHTS = (8e-4, 2.5e-3, 7e-3)


def total_variation(deepinv, problem, weight):
    """DeepInverse's FISTA. Every operator here has a norm of 1.

    It needs thousands of steps on blocks, unless it gets a falling weight and our smooth start.
    """
    operator = problem.operator
    physics = deepinv.physics.LinearPhysics(
        lambda s, **_: operator(s[:, 0]), lambda y, **_: operator.adjoint(y)[:, None]
    )
    model = deepinv.optim.FISTA(
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.TVPrior(n_it_max=6),
        lambda_reg=[max(0.03 * 0.975**step, weight) for step in range(PEER_STEPS)],
        stepsize=1.0,
        max_iter=PEER_STEPS,
    )
    one_step = ts.PlugAndPlay(ts.priors.TotalVariation(), max_iter=1, tol=0)
    start = one_step(problem.y, operator, problem.noise_std)[None, None]
    return problem.psnr(model(problem.y[None], physics, init=(start, start))[0, 0])


def peer_row(deepinv, suites):
    """Its weight is tuned for each problem on the first test image, which favours it."""
    row = []
    for problems in suites:
        weight = max(PEER_WEIGHTS, key=lambda w: total_variation(deepinv, problems[0], w))
        row.append(np.mean([total_variation(deepinv, problem, weight) for problem in problems]))
    seconds = timed(lambda: total_variation(deepinv, suites[2][0], weight), 1, warm_up=False)[0]
    return ["DeepInverse, total variation, tuned", *(f"{v:.2f}" for v in row), seconds]


@torch.no_grad()
def large_image(name):
    image = torch.tensor(data.camera() / 255, dtype=torch.float32).repeat(4, 4)
    blur = operators.Blur(torch.eye(9) / 9, image.shape)
    solver = ts.pretrained(name) if name else ts.PlugAndPlay(max_iter=3, tol=0)
    solver(blur(image), blur, 0.01)


def picture(net):
    """On two freely licensed images that the network did not train on."""
    from sklearn.datasets import load_sample_image

    flower = torch.tensor(load_sample_image("flower.jpg")[90:346, 190:446] / 255).float()
    roofs = torch.tensor(load_sample_image("china.jpg")[60:316, 40:296] / 255).float().mean(2)
    flower = flower.permute(2, 0, 1)
    distance = torch.fft.fftfreq(256).abs()
    sampled = torch.rand(256, 256) < 0.012 / (distance[:, None] ** 2 + distance**2) ** 0.75
    problems = {
        "Blur": measured(flower, operators.Blur(torch.eye(15) / 15, flower.shape), 0.01),
        "20% of the pixels": measured(
            flower, operators.Mask(torch.rand(256, 256) < 0.2, flower.shape)
        ),
        f"{sampled.float().mean():.0%} of the frequencies": measured(
            roofs, operators.Fourier(sampled, real=True)
        ),
    }
    figure = Figure(figsize=(8.4, 5.9), layout="constrained")
    for panels, (label, problem) in zip(figure.subplots(2, 3).T, problems.items(), strict=True):
        y, operator = problem.y, problem.operator
        before = operator.least_squares(y, 1e-3) if y.is_complex() else y
        shown = {label: before, "image-general": net(y, operator, problem.noise_std)}
        for panel, (title, image) in zip(panels, shown.items(), strict=True):
            colours_last = image.movedim(0, -1) if image.ndim == 3 else image
            panel.imshow(colours_last.clamp(0, 1), cmap="gray", vmin=0, vmax=1)
            panel.set_title(f"{title}: {problem.psnr(image):.1f} dB", fontsize=10)
            panel.set_axis_off()
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "images.jpg", dpi=100, pil_kwargs={"quality": 92})


@torch.no_grad()
def run():
    net = ts.pretrained("image-general")
    picture(net)
    table(
        "2048 x 2048, grey",
        ["Solver", "Peak MB"],
        [
            [name or "PlugAndPlay()", peak_megabytes(large_image, name)]
            for name in ("image-general", "")
        ],
    )
    if (folder := data_dir()) is None:
        return
    suites = [published(folder, name) for name in NAMES]
    solvers = {
        "image-general": net,
        "PlugAndPlay()": ts.PlugAndPlay(),
        "PlugAndPlay(TotalVariation())": ts.PlugAndPlay(ts.priors.TotalVariation()),
    }
    rows = [
        [
            label,
            *(f"{score(solver, problems):.2f}" for problems in suites),
            timed(lambda: score(solver, suites[2][:1]))[0],
        ]
        for label, solver in solvers.items()
    ]
    if (deepinv := deepinverse.load()) is None:
        print(f"{deepinverse.MISSING}.\n")
    else:
        rows.append(peer_row(deepinv, suites))
    rows += [[label, *map(str, figures), "", "", ""] for label, figures in PUBLISHED.items()]
    table("Mean PSNR in dB", ["Method", *NAMES, "Seconds for an MRI slice"], rows)

    small = [next(p for p in problems if p.image.shape == (256, 256)) for problems in suites]
    plain = [p._replace(operator=by_hand(p.operator, p.operator.shape)) for p in small]
    table(
        "Seconds of image-general on 256 x 256",
        ["Operator", *NAMES],
        [
            [label, *(timed(lambda: score(net, [p]), 5)[0] for p in problems)]
            for label, problems in (("built in", small), ("as two functions", plain))
        ],
    )
