import numpy as np
import pytest
import torch
from scipy.optimize import nnls
from scipy.special import kl_div
from sklearn import decomposition

import torchsep as ts
from benchmarks import factorisation_problems as problems

LOSSES = {
    "frobenius": lambda x, y: (x - y) ** 2 / 2,
    "kl": lambda x, y: x * (x / y).log() - x + y,
    "itakura-saito": lambda x, y: x / y - (x / y).log() - 1,
}
every_loss = pytest.mark.parametrize("loss", LOSSES)


def parts(channels=20, rank=3, samples=80, noise=0.05):
    shapes = (channels, rank), (rank, samples)
    spectra, shares = (torch.rand(shape).double() ** 4 + 0.01 for shape in shapes)
    clean = spectra @ shares
    return clean * (noise * torch.randn_like(clean)).exp(), clean


def fit_of(solution):
    return solution.mixing @ solution.value


@every_loss
def test_the_weighted_loss_is_reported_and_is_stationary(loss):
    x, _ = parts()
    weight = 7 * torch.rand_like(x) * (torch.rand_like(x) > 0.2)
    solution = ts.NMF(3, loss, tol=1e-6).solve(100 * x, weight)
    factors = [part.clone().requires_grad_() for part in (solution.mixing, solution.value)]
    cost = (weight * LOSSES[loss](100 * x, factors[0] @ factors[1])).sum()
    assert solution.converged
    torch.testing.assert_close(solution.cost, cost.detach())
    torch.testing.assert_close(solution.mixing.norm(dim=0), torch.ones(3).double())
    assert (solution.value.norm(dim=1).diff() <= 0).all()
    for part, slope in zip(factors, torch.autograd.grad(cost, factors), strict=True):
        assert part.min() >= 0
        assert (part * slope).abs().max() < 1e-4 * cost
        assert (slope * part.mean()).min() > -1e-3 * cost


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_it_ends_no_higher_than_scikit_learn(loss):
    x, _ = parts()
    options = {"solver": "mu", "beta_loss": "kullback-leibler"} if loss == "kl" else {}
    peer = decomposition.NMF(3, max_iter=2000, tol=1e-7, **options)
    theirs = torch.tensor(peer.fit_transform(x.numpy()) @ peer.components_)
    assert ts.NMF(3, loss).solve(x).cost <= 1.001 * LOSSES[loss](x, theirs).sum()


@every_loss
def test_entries_of_weight_zero_are_ignored_and_filled_in(loss):
    x, clean = parts(noise=0.01)
    seen = torch.rand_like(x) > 0.3
    gappy = x.where(seen, torch.nan).requires_grad_()
    first, second = (ts.NMF(3, loss).solve(each, seen) for each in (gappy, x.where(seen, -1e30)))
    torch.testing.assert_close(first.value, second.value)
    assert problems.decibels(fit_of(second)[~seen], clean[~seen].numpy()) < -25
    (gradient,) = torch.autograd.grad(first.cost, gappy)
    assert gradient.isfinite().all()
    assert not gradient[~seen].any()


def test_weights_by_channel_and_sample_cost_no_steps():
    x, _ = parts()
    rows, columns = torch.logspace(-2, 2, 20).double()[:, None], torch.rand(80).double() + 0.01
    plain = ts.NMF(3).solve(x)
    scaled = ts.NMF(3).solve(x / (rows * columns), (rows * columns) ** 2)
    assert scaled.cost == pytest.approx(float(plain.cost), rel=1e-3)
    assert scaled.iterations <= 3 * plain.iterations


def test_new_data_are_encoded_as_scipy_would():
    x, _ = parts()
    solution = ts.NMF(3).solve(x[:, :50])
    expected = np.stack([nnls(solution.mixing, column)[0] for column in x[:, 50:].T], 1)
    np.testing.assert_allclose(solution.transform(x[:, 50:]), expected, atol=1e-3)
    both = solution.transform(torch.stack([x[:, 50:51], 0 * x[:, :1]]))
    np.testing.assert_allclose(both, [expected[:, :1], 0 * expected[:, :1]], atol=1e-3)


@pytest.mark.parametrize("loss", ["kl", "itakura-saito"])
def test_encoding_the_fitted_data_gives_their_activations(loss):
    x, _ = parts()
    solution = ts.NMF(3, loss).solve(x)
    torch.testing.assert_close(solution.transform(x), solution.value, atol=0.01, rtol=0.01)


def test_restarts_keep_the_best_of_each_item_and_draw_nothing():
    x, state = torch.rand(4, 16, 18).double() ** 4, torch.get_rng_state()
    one, many = (ts.NMF(8, restarts=count).solve(x) for count in (1, 8))
    assert (many.cost <= one.cost * (1 + 1e-9)).all()
    assert (many.cost < 0.995 * one.cost).any()
    torch.testing.assert_close(many.cost, (fit_of(many) - x).square().sum((1, 2)) / 2)
    assert torch.equal(state, torch.get_rng_state())


@every_loss
def test_exact_data_silence_and_too_high_a_rank_converge(loss):
    _, x = parts(rank=2)
    x[3], x[:, :9] = 0, 0
    solution = ts.NMF(3, loss).solve(x.float())
    assert solution.converged
    assert problems.decibels(fit_of(solution), x.numpy()) < -50


def test_a_no_data_mark_is_left_out_with_a_warning():
    x, _ = parts()
    x[:, :8] = 65535
    with pytest.warns(ts.ConvergenceWarning, match="65535 were left out"):
        assert torch.equal(ts.NMF(3)(x), ts.NMF(3)(x, x < 65535))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: ts.NMF(3)(x - 0.1), "x has negative"),
        (lambda x: ts.NMF(21)(x), "n_components is 21"),
        (lambda x: ts.NMF(3)(x, -x), "weight must not be negative"),
        (lambda x: ts.NMF(3)(x, x.T), "weight must have x's shape"),
        (lambda x: ts.NMF(3)(x, x * torch.inf), "weight contains NaN"),
        (lambda x: ts.NMF(3)(x, mixing=x[:, :4]), "mixing of shape"),
        (lambda x: ts.NMF(3)(x + 1j), "magnitudes"),
        (lambda x: ts.NMF(3, "l1"), "loss must be"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(parts()[0])


@pytest.mark.slow
def test_real_spectra_and_counts(data_dir):
    x = problems.jasper(data_dir)[:, ::5]
    seen = np.random.default_rng(0).random(x.shape) > 0.3
    whole, gappy = (problems.decibels(fit_of(ts.NMF(4).solve(x, w)), x) for w in (None, seen))
    assert gappy < whole + 20 * np.log10(1.1)
    counts = problems.mutations(data_dir)
    solution = ts.NMF(4, "kl", restarts=10).solve(counts)
    assert solution.cost == pytest.approx(kl_div(counts, fit_of(solution).numpy()).sum())
