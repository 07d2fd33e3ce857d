"""The card of the network for supports that come in runs."""

import torch

import torchsep as ts
from torchsep.training import SparseData
from train import baseline, markdown, safety
from train.scoring import Scorer, batches, classical

NAME = "vamp-clustered"
_USUAL = {"observations": 250, "sources": 500, "activity": 0.3, "run_length": 10, "snr": 30}
CLUSTERED = {
    "250 x 500, 30% active": {},
    "150 x 500, 15% active": {"observations": 150, "activity": 0.15},
}
INDEPENDENT = {
    f"250 x 500, {activity:.0%} active, independent": {"activity": activity, "run_length": 1}
    for activity in (0.05, 0.1, 0.2, 0.3)
}
_OTHERS = {
    "Runs of 3": {"run_length": 3},
    "Runs of 40": {"run_length": 40},
    "SNR 10 dB": {"snr": 10},
    "SNR 60 dB": {"snr": 60},
    "Condition number 100, 15% active": {"condition": 100, "activity": 0.15},
    "40 x 80": {"observations": 40, "sources": 80},
    "1000 x 2000": {"observations": 1000, "sources": 2000},
}


def problems(changes, count=4):
    data = SparseData(**_USUAL | changes)
    return [data.draw("test", number) for number in range(count)]


@torch.no_grad()
def error(solve, test):
    """The mean over the items of their NMSE in dB."""
    ratios = [ts.metrics.snr(solve(b), b.sources)[b.sources.any(1)] for b in test]
    return -float(torch.cat(ratios).mean())


def card(name, net):
    layers, score, tuning = net.max_iter, Scorer(name), batches(name, "val", 8)
    plain = classical(name).unroll(layers)
    tuned = baseline.tune(plain, lambda candidate: score(candidate, tuning))
    header = ["Problem", "Network", "Converged VAMP", f"VAMP, {layers} steps", "Tuned", "Oracle"]

    def table(rows):
        figures = []
        for label, changes in rows.items():
            test = problems(changes)
            solvers = (net, ts.VAMP(), plain, tuned)
            errors = [error(lambda batch, s=s: batch.solve(s).value, test) for s in solvers]
            figures.append([label, *errors, error(_oracle, test)])
        return markdown.table(header, figures)

    return markdown.join(
        markdown.introduction(name, net),
        "## Results",
        "Figures are the mean NMSE in dB of 256 fresh problems; lower is better. The tuned "
        f"solver is VAMP in {layers} steps, with a geometric schedule for every knob that a search "
        "found on the validation set. The oracle is the posterior mean on the true support.",
        "Supports with a mean run of 10, at 30 dB SNR:",
        table(CLUSTERED),
        "Independent supports, at 30 dB SNR:",
        table(INDEPENDENT),
        "## Other problems",
        "Each changes the first problem above.",
        table(_OTHERS),
        safety.section(name, net, problems({})),
    )


def _oracle(batch):
    # Runs make some supports larger than the data, where plain least squares has no answer.
    A, active = batch.A.double(), (batch.sources != 0).double()
    noise = (batch.x - batch.sources @ batch.A.T).square().mean(1).double() + 1e-12
    answers = []
    for x, gates, variance in zip(batch.x.double(), active, noise, strict=True):
        atoms = A[:, gates > 0]
        gram = atoms.T @ atoms + variance * torch.eye(atoms.shape[1])
        answers.append(gates.masked_scatter(gates > 0, torch.linalg.solve(gram, atoms.T @ x)))
    return torch.stack(answers).float()
