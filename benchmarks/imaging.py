"""Image recovery against DeepInverse's total variation."""

from functools import partial

import numpy as np
import torch
from skimage import data

import torchsep as ts
from benchmarks.harness import data_dir, in_turns, peak_megabytes, table, timed
from benchmarks.image_problems import NAMES, by_hand, published, score
from tests import deepinverse
from torchsep import operators

# Set11 at 10% and 25%, from the papers' tables.
PUBLISHED = {"ISTA-Net+, published": (26.58, 32.48), "COAST, published": (28.74, 33.98)}
NETWORKS = ("image-general-2", "image-general")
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


@torch.no_grad()
def run():
    nets = {name: ts.pretrained(name) for name in NETWORKS}
    table(
        "2048 x 2048, grey",
        ["Solver", "Peak MB"],
        [[name or "PlugAndPlay()", peak_megabytes(large_image, name)] for name in (*NETWORKS, "")],
    )
    if (folder := data_dir()) is None:
        return
    suites = [published(folder, name) for name in NAMES]
    solvers = nets | {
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
    rows = []
    for label, problems in (("built in", small), ("as two functions", plain)):
        calls = [[partial(score, net, [p]) for net in nets.values()] for p in problems]
        seconds = zip(*([spent for spent, _ in in_turns(own, 3)] for own in calls), strict=True)
        rows += [[name, label, *own] for name, own in zip(nets, seconds, strict=True)]
    table("Seconds on 256 x 256", ["Network", "Operator", *NAMES], rows)
