"""The start and the card of the wider network for images."""

import warnings

import torch
from skimage import data
from torch.nn import functional

import torchsep as ts
from benchmarks import image_problems
from benchmarks.image_problems import NAMES, score
from torchsep.operators import Blur
from torchsep.training.data import measurements
from torchsep.training.data.random import Random
from train import image_general, markdown
from train.scoring import data_folder, untrained

NAME = "image-general-2"


@torch.no_grad()
def start():
    """`image-general` with each inner layer run twice, which leaves its answers about as good."""
    old, new = ts.pretrained("image-general"), untrained(NAME)
    sources = [(index + 1) // 2 for index in range(new.max_iter)]
    for index, prior in enumerate(new.prior):
        prior.load_state_dict(old.prior[sources[index]].state_dict(), strict=False)
        # The first of two copies passes on the hidden channels that the second expects.
        prior.renewal.fill_(sources[index] not in sources[index + 1 :])
    classical = new.layer_values()
    for name, values in old.layer_values().items():
        wanted, usual = values[sources], classical[name]
        offsets = wanted - usual if name == "momentum" else (wanted / usual).log()
        getattr(new.schedule, name).copy_(offsets)
    return new


def other_kinds():
    """Four images `(4, 128, 128)` that are unlike any that it trained on."""
    images = (
        data.hubble_deep_field().mean(2)[:256, :256],
        data.cell()[200:584, 166:],
        data.moon(),
        data.page()[40:168, 100:228],
    )
    planes = (torch.tensor(image / 255).float()[None, None] for image in images)
    return torch.cat([functional.interpolate(each, (128, 128), mode="area")[0] for each in planes])


def jobs(images):
    """For each job: the arguments of `restore`, and what it should give."""
    random, ring = Random([0], torch.device("cpu")), torch.arange(128) - 64
    psf, inside = measurements.kernel(random, 15), images[:, 7:-7, 7:-7]
    blurred, discs = (
        Blur(psf, (128, 128), "valid")(images),
        images * (ring[:, None] ** 2 + ring**2 < 60**2),
    )

    def through(op, truth, noise_std):
        return measurements.with_noise(random, truth, op, noise_std).y, {"op": op}, truth

    # A dimension of one colour keeps four images from passing for colours.
    def seen(y, truth, **options):
        return y[:, None], options, truth[:, None]

    return {
        "Noise 0.03": seen(images + 0.03 * random.normal(*images.shape), images),
        "Noise 0.3": seen(images + 0.3 * random.normal(*images.shape), images),
        "Counts, peak 20": seen(random.poisson(20 * images) / 20, images),
        "Shake, noise 0.01": seen(blurred + 0.01 * random.normal(*blurred.shape), inside, psf=psf),
        "Blurred counts, peak 20": seen(random.poisson(20 * blurred.relu()) / 20, inside, psf=psf),
        "Four coils, 30%": through(
            measurements.coils(random, 128, 0.3), images * (1j * ring / 60).exp(), 0.01
        ),
        "Radon, 24 views": through(measurements.radon(128, 24), discs, 0.3),
    }


def validation(solvers):
    rows = []
    for label, (y, options, truth) in jobs(other_kinds()).items():
        with warnings.catch_warnings(action="ignore"):
            errors = [(ts.restore(y, **options, solver=each) - truth).abs() for each in solvers]
        scores = (-10 * error.square().flatten(1).mean(1).log10().mean() for error in errors)
        rows.append([label, *(f"{each:.2f}" for each in scores)])
    return rows


def card(name, net):
    old, problems = (
        ts.pretrained("image-general"),
        [image_problems.published(data_folder(), each) for each in NAMES],
    )
    solvers = {
        "Trained network": net,
        "`image-general`": old,
        f"Tuned `PlugAndPlay`, {net.max_iter} steps": image_general.tuned(name, net),
    }
    rows = [
        [label, *(f"{score(solver, each):.2f}" for each in problems)]
        for label, solver in solvers.items()
    ]
    unseen = [
        [label, *(score(solver, [problem]) for solver in (net, old))]
        for label, problem in image_problems.unseen().items()
    ]
    classical = ts.PlugAndPlay(ts.priors.PatchShrinkage(stride=2))
    return markdown.join(
        markdown.introduction(name, net),
        "It starts from `image-general`, with each inner layer doubled. It trains on the same "
        "eleven free photographs of scikit-image, and on synthetic scenes. All are grey.",
        "## Validation",
        "Mean PSNR in dB through `ts.restore`, on scikit-image's deep field, cell, moon and "
        "printed page. No such image is in its training. It is the default of `restore` but for "
        "blurred counts, on which `image-general` is better.",
        markdown.table(
            ["Job", "Network", "`image-general`", "Classical"], validation([net, old, classical])
        ),
        "## Results",
        "Mean PSNR in dB on the published test problems, which `docs/benchmarks.md` describes. "
        "The weights are those of the last step, and these problems chose nothing. "
        "The real measurements on that page were also scored in part with earlier weights, to "
        "find faults in `restore`; the photographs, counts and brains were scored twice with "
        "these.",
        markdown.table(["Solver", *NAMES], rows),
        "The further problems of `image-general`'s card:",
        markdown.table(["Problem", "Network", "`image-general`"], unseen),
    )
