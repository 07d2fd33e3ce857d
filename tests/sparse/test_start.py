"""A warm `start` saves steps, and a bad one changes no answer."""

import pytest
import torch

import torchsep as ts
from tests.outsiders import Box
from tests.problems import gaussian_matrix, mean_snr, spiky

SOLVERS = [
    ts.ISTA(0.02),
    ts.ISTA(matrix="analytic"),
    ts.IRLS(1.0),
    ts.IRLS(noise_std=0.01),
    ts.IHT(6),
    ts.VAMP(),
    ts.EMMAP(),
]
every_solver = pytest.mark.parametrize("solver", SOLVERS, ids=lambda s: repr(s)[:24])


def problem():
    matrix = 30 * gaussian_matrix(60, 100) * (0.7 + 0.6 * torch.rand(100))
    x, sources = spiky(matrix / 30, 6, count=6)
    return x, matrix, sources / 30


@every_solver
def test_the_answer_as_a_start_is_kept_after_two_steps(solver):
    x, matrix, sources = problem()
    answer, short = solver(x, matrix), solver.unroll(2).requires_grad_(False)
    warm, cold = (mean_snr(short(x, matrix, start=s), sources) for s in (answer, None))
    assert warm > cold + 6
    assert solver.solve(x, matrix, start=answer).iterations.sum() <= (
        solver.solve(x, matrix).iterations.sum()
    )


@pytest.mark.slow
@every_solver
@pytest.mark.parametrize("kind", ["zero", "minimum norm", "vertex", "wild"])
def test_a_bad_start_reaches_the_same_accuracy(solver, kind):
    x, matrix, sources = problem()
    start = {
        "zero": 0.0,
        "minimum norm": x @ matrix.pinverse().T,
        "vertex": torch.nn.functional.pad(x @ matrix[:, :60].inverse().T, (0, 40)),
        "wild": 3 * torch.randn(100),
    }[kind]
    solution, cold = solver.solve(x, matrix, start=start), solver(x, matrix)
    kept = solution.converged
    # ALISTA minimises no cost. Its fixed points fit more or less of the noise, and it must report
    # one that is wrong.
    many_answers = getattr(solver, "matrix", "") == "analytic"
    assert kept.all() or many_answers
    errors = [(found - sources)[kept].norm() for found in (solution.value, cold)]
    assert errors[0] <= (2.2 if many_answers else 1.4) * errors[1]


@every_solver
def test_silence_has_silent_sources_whatever_the_start(solver):
    assert not solver(torch.zeros(8), torch.randn(8, 12), start=torch.ones(12)).any()


def test_a_simple_outside_solver_takes_a_start_and_another_says_why_not():
    class TwoFields(Box):
        def _start(self, problem):
            return super()._start(problem) * 2

    x, matrix = torch.randn(9).double(), 5 * torch.randn(9, 4).double()
    assert Box().solve(x, matrix, start=Box()(x, matrix)).iterations == 1
    with pytest.raises(TypeError, match="_warm_start"):
        TwoFields()(x, matrix, start=0)


def test_gradients_reach_the_start():
    x, matrix, sources = problem()
    net = ts.ISTA().unroll(2)
    start = (sources + 0.01).requires_grad_()
    assert torch.autograd.gradcheck(lambda s: net(x, matrix, start=s), start, fast_mode=True)


@pytest.mark.parametrize(
    "start", [torch.ones(5), torch.ones(3, 6), torch.full((6,), torch.nan), 1j * torch.ones(6)]
)
def test_a_bad_start_is_refused_by_name(start):
    with pytest.raises((TypeError, ValueError), match="start"):
        ts.ISTA()(torch.randn(2, 4), torch.randn(4, 6), start=start)
