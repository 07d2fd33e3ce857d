import pytest
import torch

import torchsep as ts
from tests.problems import si_sdr


@pytest.mark.parametrize("method", ["givens", "geodesic"])
@pytest.mark.parametrize(("count", "draws"), [(2, 50), (5, 30), (10, 6)])
def test_uniform_sources_separate_and_come_out_non_negative(method, count, draws):
    sources = torch.rand(draws, count, 2000)
    solution = ts.NonNegativeICA(method=method).solve(torch.randn(draws, count, count) @ sources)
    assert solution.converged.all()
    assert si_sdr(solution.value, sources).min() > 15
    assert solution.value.clamp(max=0).square().mean() < 1e-3
    assert not solution.mean.any()


def test_the_papers_plain_method_reaches_the_same_minimum():
    x = torch.randn(4, 4).double() @ -torch.rand(4, 1000).double().log()
    answers = [ts.NonNegativeICA(**o)(x) for o in ({}, {"momentum": False}, {"method": "geodesic"})]
    for other in answers[1:]:
        torch.testing.assert_close(other, answers[0], rtol=0, atol=1e-4)


def test_the_negativity_never_rises():
    x = torch.randn(5, 5).double() @ torch.rand(5, 1000).double()
    negativity = (
        ts.NonNegativeICA().solve(x, history=True).history.clamp(max=0).square().sum((1, 2))
    )
    assert (negativity.diff() < 1e-10).all()


def test_one_source_gets_its_sign_back():
    source = torch.rand(1, 500)
    assert (ts.NonNegativeICA()(torch.tensor([[-1.0], [-2.0]]) @ source) >= 0).all()


def test_centred_data_are_reported():
    with pytest.warns(ts.ConvergenceWarning, match="do not centre"):
        ts.NonNegativeICA()(torch.rand(3, 1000) - 0.5)


@pytest.mark.parametrize(
    "lift", [lambda x: x / x.norm(dim=0), lambda x: x / x.sum(0), lambda x: x + 3 * x.mean(1, True)]
)
def test_sources_that_never_come_near_zero_are_reported(lift):
    with pytest.warns(ts.ConvergenceWarning, match="never comes near zero"):
        ts.NonNegativeICA()(lift(torch.rand(5, 3).double() @ torch.rand(3, 2000).double()))


def test_an_offset_that_leaves_the_sources_mixed_is_reported():
    x = (torch.randn(3, 3) + 2 * torch.eye(3)) @ torch.rand(3, 4000) ** 2
    with pytest.warns(ts.ConvergenceWarning, match="offset"):
        ts.NonNegativeICA()(x + x.std() * torch.tensor([[0.3], [-0.15], [0.3]]))
