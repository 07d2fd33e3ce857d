"""The experiment of the EM-MAP paper: 1000 sources, 10% active, noise 0.01."""

import torch

import torchsep as ts
from benchmarks.harness import on_device, table
from tests.problems import gaussian_matrix, mean_snr, oracle, spiky

MATRICES = {
    "[0, 1]": torch.rand,
    "[-1, 1]": lambda n, m: 2 * torch.rand(n, m) - 1,
    "unit columns": lambda n, m: gaussian_matrix(n, m, torch.float32),
}
SOLVERS = [ts.EMMAP(0.1, 1.0, 0.01), ts.EMMAP(), ts.EMMAP(0.2, 0.5, 0.1)]


def run():
    rows = []
    for name, draw in MATRICES.items():
        for n in (400, 550, 700):
            matrix = draw(n, 1000)
            x, sources = spiky(matrix, 50)
            scores = [mean_snr(on_device(solver, x, matrix)().value, sources) for solver in SOLVERS]
            # The same minimum as HiGHS finds (the tests hold it to that), far sooner.
            pursuit = on_device(ts.IRLS(p=1, tol=1e-3), x[:4].double(), matrix.double())().value
            estimated = ts.EMMAP()(x[:4], matrix)
            margin = mean_snr(estimated, sources[:4]) - mean_snr(pursuit, sources[:4])
            rows.append(
                [name, n, mean_snr(oracle(x, matrix, sources, 0.01), sources), *scores, margin]
            )
    header = ["Matrix", "n", "Oracle", "Given", "Estimated", "Bad", "Estimated less LP"]
    table("EMMAP's SNR in dB over 50 vectors, by its parameters; the LP on 4", header, rows)
