"""The card of the network for images."""

import torchsep as ts
from benchmarks import image_problems
from benchmarks.image_problems import NAMES, score
from train import baseline, markdown
from train.scoring import Scorer, batches, data_folder, untrained

NAME = "image-general"


def tuned(name, net):
    """The classical solver with as many steps as `net`, tuned on that config's validation data."""
    judge, tuning = Scorer(name), batches(name, "val", 8)
    plain = ts.PlugAndPlay(ts.priors.PatchShrinkage(stride=2), annealing=net.annealing)
    return baseline.tune(
        plain.unroll(net.max_iter), lambda each: judge(each, tuning), evaluations=40
    )


def card(name, net):
    problems = [image_problems.published(data_folder(), each) for each in NAMES]
    solvers = {
        "Trained network": net,
        f"Tuned `PlugAndPlay`, {net.max_iter} steps": tuned(name, net),
        "Untrained network": untrained(name),
    }
    rows = [
        [label, *(f"{score(solver, each):.2f}" for each in problems)]
        for label, solver in solvers.items()
    ]
    unseen = [
        [label, *(score(solver, [problem]) for solver in (net, ts.PlugAndPlay()))]
        for label, problem in image_problems.unseen().items()
    ]
    return markdown.join(
        markdown.introduction(name, net),
        "The photographs are eleven that come with scikit-image, which gives them as CC0, as "
        "public domain or as having no known restrictions. All training images are grey.",
        "## Results",
        "Mean PSNR in dB on the published test problems, none of whose images it trained on. "
        "`docs/benchmarks.md` describes them, and has the converged classical solver, other "
        "methods and times. The tuned solver has a geometric schedule for every knob, which a "
        "search found on training images.",
        markdown.table(["Solver", *NAMES], rows),
        "## Operators that it never saw",
        "PSNR in dB on crops of 64 or 128 pixels from scikit-image's motorcycle, unless said "
        "otherwise. Of these kinds, only masks and denoising were trained on, and only in grey.",
        markdown.table(["Problem", "Network", "Classical `PlugAndPlay()`"], unseen),
    )
