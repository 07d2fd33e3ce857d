"""Relative Newton with fitted densities, and with densities of the user's own."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import torchsep as ts
from tests.problems import si_sdr, sparse_sources
from tests.sources import LOPSIDED, mixtures
from torchsep.priors import FittedDensity, KurtosisRule, LogCosh, Modulus


def test_lopsided_sources_separate():
    runs = []
    for family in LOPSIDED:
        x, sources = mixtures([family] * 6, 5000, draws=3)
        solution = ts.RelativeNewtonICA().solve(x)
        assert solution.converged.all()
        runs.append(si_sdr(solution.value, sources).mean(1))
    assert torch.cat(runs).mean() > 35
    assert torch.cat(runs).min() > 25


@pytest.mark.parametrize(
    ("family", "least"),
    [("two modes", 30), ("three modes", 35), ("Cauchy", 45), ("rare spikes", 100), ("binary", 60)],
)
def test_other_shapes_separate(family, least):
    x, sources = mixtures([family] * 4, 4000, draws=2)
    solution = ts.RelativeNewtonICA().solve(x)
    assert solution.converged.all()
    assert si_sdr(solution.value, sources).mean(1).min() > least


def test_unlike_sources_separate_beside_a_gaussian_one():
    x, sources = mixtures(["gamma(4)", "exponential", "sparse", "uniform", "Gaussian"], 5000, 4)
    assert si_sdr(ts.RelativeNewtonICA()(x), sources)[:, :-1].min() > 20


@pytest.mark.parametrize("family", ["Laplace", "uniform", "sparse"])
def test_fitting_does_no_harm_to_short_recordings(family):
    x, sources = mixtures([family] * 4, 300, draws=24)
    fitted, ruled = (
        si_sdr(ts.RelativeNewtonICA(prior=prior).solve(x).value, sources).mean()
        for prior in (FittedDensity(), KurtosisRule())
    )
    assert fitted > ruled - 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_two_sources_of_counts_separate(dtype):
    x, sources = mixtures(["Poisson(0.3)"] * 2, 3000, draws=12)
    assert si_sdr(ts.RelativeNewtonICA()(x.to(dtype)), sources).min() > 34


def test_a_mixed_point_is_left_or_reported():
    x, sources = mixtures(["Poisson(0.3)"] * 2, 3000, draws=1)
    saddle = torch.tensor([[1.0, 1], [1, -1]]).double() @ sources
    assert si_sdr(ts.RelativeNewtonICA(warm_up=0)(saddle), sources).min() > 34
    x, sources = mixtures(["uniform"] * 2, 3000, draws=1)
    with pytest.warns(ts.ConvergenceWarning, match="still mixed"):
        assert si_sdr(ts.RelativeNewtonICA(density="logcosh")(x), sources).max() < 5


def test_the_solution_offers_each_components_density():
    laws = [stats.gamma(4), stats.laplace(), stats.beta(2, 5), stats.uniform()]
    sources = np.stack([law.rvs(20_000, random_state=seed) for seed, law in enumerate(laws)])
    solution = ts.RelativeNewtonICA().solve(torch.randn(5, 4).double().numpy() @ sources + 3)
    for found, levels, density in zip(
        solution.value, solution.levels, solution.densities, strict=True
    ):
        fits = np.corrcoef(found, sources)[0, 1:]
        law, sign = laws[np.abs(fits).argmax()], np.sign(fits[np.abs(fits).argmax()])
        truth = law.std() * law.pdf(law.mean() + sign * law.std() * levels.numpy())
        assert (levels.diff() >= 0).all()
        assert np.trapezoid(np.abs(density.numpy() - truth), levels.numpy()) < 0.1


@pytest.mark.parametrize("families", [["gamma(4)", "Laplace", "uniform"], ["noisy sparse"] * 3])
def test_implicit_gradients_of_fitted_densities_match_finite_differences(families):
    x, _ = mixtures(families, 1000, draws=2)
    solver = ts.RelativeNewtonICA(implicit=True, tol=1e-12)
    assert torch.autograd.gradcheck(solver, x.requires_grad_(), atol=1e-4, fast_mode=True)


@pytest.mark.slow
def test_the_eeg_loses_as_much_mutual_information_as_by_amica(data_dir):
    x = np.fromfile(data_dir / "eeg/eeglab_data.fdt", "<f4").reshape(-1, 32).T.astype(float)
    solution = ts.RelativeNewtonICA().solve(x)
    before, after = (
        stats.differential_entropy(s, axis=1).sum() for s in (x, solution.value.numpy())
    )
    assert solution.converged
    # Single starts lie within 0.06 bits of AMICA's 51.12; extended Picard has 50.89.
    assert (solution.unmixing.slogdet()[1] + before - after) / np.log(2) > 51.05


class Own(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, u):
        return self.function(u)


@pytest.mark.parametrize(
    "prior",
    [
        LogCosh(),
        Own(LogCosh()),
        Own(lambda u: (u.cosh().log(), u.tanh(), 1 - u.tanh() ** 2)),
        Own(lambda u: (u.cosh().log().detach(), u.tanh(), 1 - u.tanh() ** 2)),
    ],
    ids=["built in", "autograd", "supplied", "supplied alone"],
)
@pytest.mark.parametrize("block_size", [None, 2])
def test_a_module_gives_the_answer_of_its_name(prior, block_size):
    x, _ = mixtures(["Laplace"] * 3, 500, draws=2)
    with torch.inference_mode():
        found = ts.RelativeNewtonICA(prior=prior, block_size=block_size)(x)
    torch.testing.assert_close(found, ts.RelativeNewtonICA(density="logcosh")(x), atol=1e-5, rtol=0)


def test_the_modulus_is_a_module():
    u = torch.linspace(-2, 2, 10, dtype=torch.float64).requires_grad_()
    (slope,) = torch.autograd.grad(Modulus(0.3)(u).sum(), u)
    torch.testing.assert_close(slope, u / (u.abs() + 0.3))
    x = torch.randn(3, 3).double() @ sparse_sources(3, 500)
    named = ts.RelativeNewtonICA(density="modulus", smoothing=0.3)
    assert torch.equal(ts.RelativeNewtonICA(prior=Modulus(0.3))(x), named(x))


def test_a_lopsided_prior_turns_each_source_its_way_up():
    x, sources = mixtures(["Gumbel"] * 4, 4000, draws=4)
    gumbel = Own(lambda u: u + (-u).exp())
    gumbel.needs_shift = True
    scores = [si_sdr(ts.RelativeNewtonICA(prior=p)(x), sources).mean() for p in (gumbel, LogCosh())]
    assert scores[0] > scores[1] + 5


@ts.register
class Layered(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(1, 4), nn.SiLU(), nn.Linear(4, 1))

    def forward(self, u):
        return torch.logaddexp(u, -u) + self.layers(u[..., None])[..., 0]


def test_a_density_is_trained_and_saved_with_its_network(tmp_path):
    x, sources = mixtures(["exponential"] * 3, 500, draws=8)
    net = ts.RelativeNewtonICA(prior=Layered(), warm_up=3).unroll(6)
    optimiser, before = (
        torch.optim.Adam(net.prior.parameters(), 0.03),
        si_sdr(net(x), sources).mean(),
    )
    for _ in range(12):
        optimiser.zero_grad()
        (-si_sdr(net(x), sources).mean()).backward()
        optimiser.step()
    ts.save(net, tmp_path / "net.safetensors")
    with torch.no_grad():
        assert si_sdr(net(x), sources).mean() > before + 0.5
        assert torch.equal(ts.load(tmp_path / "net.safetensors")(x), net(x))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": ts.priors.SoftThreshold()}, "must be a density"),
        ({"prior": Own(torch.sum)}, "for each sample"),
        ({"prior": LogCosh(), "density": "modulus"}, "either prior or density"),
    ],
)
def test_a_wrong_prior_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ts.RelativeNewtonICA(**options)(torch.rand(2, 100))
