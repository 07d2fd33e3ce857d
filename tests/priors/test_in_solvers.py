"""Any module with a prior's call works in the solvers."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso
from torch import nn

import torchsep as ts
from tests.outsiders import LocalPower, NeighbourShrinkage
from tests.problems import gaussian_matrix, mean_snr, spiky
from torchsep import priors


class Calling(nn.Module):
    """A prior of no known kind, which records the shapes that it is given."""

    def __init__(self, function):
        super().__init__()
        self.function, self.shapes = function, set()

    def forward(self, *arguments):
        self.shapes.add(tuple(tuple(a.shape) for a in arguments))
        return self.function(*arguments)


def uneven_problem(dtype=torch.float64):
    matrix = gaussian_matrix(60, 100, dtype) * (0.5 + torch.rand(100))
    return *spiky(matrix, 4, count=6), matrix


@pytest.mark.parametrize(
    ("named", "default"),
    [
        (ts.ISTA(prior=priors.SoftThreshold()), ts.ISTA()),
        (ts.ISTA(prior=priors.SoftThreshold(groups=2)), ts.ISTA(groups=2)),
        (ts.VAMP(0.1, prior=priors.SpikeAndSlab()), ts.VAMP(0.1)),
        (ts.VAMP(prior=priors.SpikeAndSlab(nonnegative=True)), ts.VAMP(nonnegative=True)),
        (ts.VAMP(prior=priors.ClusteredSpikes()), ts.VAMP()),
        (ts.IRLS(prior=priors.PowerLaw(0.5)), ts.IRLS(0.5)),
    ],
    ids=lambda solver: type(solver.prior).__name__,
)
def test_the_built_in_priors_are_the_defaults(named, default):
    x, _, matrix = uneven_problem()
    assert torch.equal(named.unroll(8)(x, matrix), default.unroll(8)(x, matrix))


def test_an_outside_soft_threshold_solves_the_lasso():
    x, _, matrix = uneven_problem()
    found = ts.ISTA(0.05, prior=Calling(priors.SoftThreshold()))(x, matrix)
    peer = Lasso(0.05 / 60, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(matrix, x.T)
    np.testing.assert_allclose(found.detach(), peer.coef_, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"noise_std": 0.01}, {"method": "regularized"}], ids=str)
def test_an_outside_power_law_takes_the_default_steps(options):
    x, _, matrix = uneven_problem()
    outside = ts.IRLS(prior=Calling(priors.PowerLaw()), **options).unroll(6)
    torch.testing.assert_close(outside(x, matrix), ts.IRLS(**options).unroll(6)(x, matrix))


def test_constant_variances_give_the_minimum_norm_solution():
    x, _, matrix = uneven_problem()
    found = ts.IRLS(prior=Calling(torch.ones_like))(x, matrix)
    torch.testing.assert_close(found, x @ matrix.pinverse().T, rtol=0, atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
def test_vamp_measures_the_divergence_that_a_denoiser_does_not_give(dtype):
    matrix = gaussian_matrix(150, 300, dtype)
    x, sources = spiky(matrix, 8)

    def moments(noisy, noise_std):
        gain, half = 4 / (4 + noise_std**2), 1 if noisy.is_complex() else 0.5
        evidence = half * (gain * noisy.abs() ** 2 / noise_std**2 - (4 / noise_std**2).log1p())
        active = (evidence - 2.2).sigmoid()
        spread = gain * noise_std**2 + (1 - active) * (gain * noisy.abs()) ** 2
        return active * gain * noisy, active * spread

    given, measured = (
        mean_snr(ts.VAMP(prior=Calling(function), max_iter=30, tol=0)(x, matrix), sources)
        for function in (moments, lambda *arguments: moments(*arguments)[0])
    )
    assert given > mean_snr(ts.VAMP()(x, matrix), sources) - 1
    assert measured == pytest.approx(given, abs=0.5)


def test_vamp_recovers_with_a_denoiser_that_is_no_posterior_mean():
    matrix = gaussian_matrix(150, 300)
    x, sources = spiky(matrix, 8)
    soft = Calling(lambda noisy, noise_std: priors.SoftThreshold()(noisy, 1.4 * noise_std))
    assert mean_snr(ts.VAMP(prior=soft, max_iter=50, tol=0)(x, matrix), sources) > 25


def test_the_spike_and_slab_is_a_calibrated_denoiser_by_itself():
    sources = 7 * torch.randn(2, 50, 100) * (torch.rand(2, 50, 100) < 0.1)
    mean, variance = priors.SpikeAndSlab()(sources + torch.randn(2, 50, 100), 1.0)
    assert (mean - sources).square().mean() < 0.25
    assert variance.mean() == pytest.approx(float((mean - sources).square().mean()), rel=0.15)


def test_a_prior_sees_sources_in_their_own_shape():
    blur = ts.Convolution(torch.randn(1, 2, 3, 3))
    denoiser, model = Calling(lambda noisy, _: 0.9 * noisy), Calling(torch.sqrt)
    ts.ISTA(prior=denoiser, max_iter=2, tol=0)(torch.randn(2, 3, 1, 8, 9), blur)
    ts.IRLS(prior=model, max_iter=2, tol=0)(torch.randn(1, 8, 9), blur)
    assert denoiser.shapes == {((6, 2, 8, 9), (6, 1, 1, 1))}
    assert model.shapes == {((1, 2, 8, 9),)}


@pytest.mark.parametrize("shared", [True, False])
def test_unroll_trains_one_prior_or_a_copy_for_each_layer(shared):
    (x, sources, matrix), prior = uneven_problem(), LocalPower()
    net = ts.IRLS(prior=prior).unroll(3, share_prior=shared)
    (net(x, matrix) - sources).square().sum().backward()
    gradients = [float(parameter.grad) for parameter in net.prior.parameters()]
    assert len(set(gradients) - {0}) == len(gradients) == (1 if shared else 3)
    assert prior.log_gain.grad is None
    assert torch.equal(net(x, matrix), ts.IRLS(prior=prior).unroll(3)(x, matrix))


def test_a_prior_that_favours_another_level_is_heard_in_silence():
    towards_one = Calling(lambda noisy, _: 0.5 * (noisy + 1))
    found = ts.ISTA(prior=towards_one)(torch.zeros(2), torch.eye(2, 3))
    torch.testing.assert_close(found[2], torch.tensor(1.5**0.5), rtol=0, atol=1e-3)


def test_a_negative_variance_is_never_silent():
    solution = ts.IRLS(prior=Calling(torch.neg)).solve(torch.randn(8), torch.randn(8, 12))
    assert solution.status == ts.Status.DIVERGED


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ts.ISTA(prior=torch.relu), "prior must be an instance of nn.Module"),
        (lambda: ts.VAMP(prior=NeighbourShrinkage), "prior must be an instance"),
        (lambda: ts.ISTA(prior=NeighbourShrinkage(), groups=2), "give them or prior"),
        (lambda: ts.ISTA(prior=NeighbourShrinkage(), implicit=True), "implicit"),
        (lambda: ts.IRLS(prior=LocalPower(), implicit=True), "implicit"),
        (lambda: ts.VAMP(0.1, prior=NeighbourShrinkage()), "activity"),
        (lambda: ts.IRLS(0.3, prior=priors.PowerLaw(0.5)), "give one of them"),
        (lambda: ts.ISTA(prior=Calling(lambda s, _: s[:, :2])), "prior's estimate has shape"),
        (lambda: ts.VAMP(prior=Calling(lambda s, _: (s, s[:, :2]))), "prior's variance has shape"),
        (lambda: ts.IRLS(prior=Calling(lambda _: 1.0)), "as a tensor"),
        (lambda: ts.IRLS(prior=priors.SpectrogramNet()), "ts.separate"),
        (lambda: ts.VAMP(prior=LocalPower()), "denoiser"),
        (lambda: ts.IRLS(prior=priors.SoftThreshold()), "variance model"),
    ],
)
def test_a_misused_prior_is_refused_with_its_cause(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()(torch.randn(3, 4), torch.randn(4, 6))
