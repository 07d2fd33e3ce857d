from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.decomposition import FastICA

import torchsep as ts
from tests.problems import si_sdr, sparse_sources, waveforms
from torchsep.blind.ica import newton_system, passes
from torchsep.blind.ica.adaptation import blunt, kurtosis_score, peak_sums


def mixed(sources):
    count = sources.shape[-2]
    return torch.randn(*sources.shape[:-2], count, count, dtype=sources.dtype) @ sources


@pytest.mark.parametrize(
    "options",
    [{}, {"density": "modulus"}, {"memory": 0}, {"warm_up": 0}]
    + [{"block_size": size} for size in (1, 3, 7, 20)],
    ids=str,
)
def test_sparse_sources_separate_almost_exactly_in_few_steps(options):
    sources = sparse_sources(4, 7, 1500, dtype=torch.float32)
    solution = ts.RelativeNewtonICA(**options).solve(mixed(sources) + 1)
    assert solution.converged.all()
    assert solution.iterations.max() <= 45
    assert si_sdr(solution.value, sources).min() > 80


@pytest.mark.parametrize("density", ["adaptive", "modulus"])
def test_a_smaller_smoothing_gives_less_interference(density):
    sources = sparse_sources(12, 4000)
    found = ts.RelativeNewtonICA(density=density, smoothing=1e-6)(mixed(sources))
    assert si_sdr(found, sources).min() > 120


def test_noisy_sparse_sources_separate_better_than_by_fastica():
    sources = sparse_sources(8, 4000) + 0.05 * torch.randn(8, 4000)
    x = mixed(sources)
    peer = FastICA(random_state=0, tol=1e-8).fit_transform(x.T.numpy()).T
    assert si_sdr(ts.RelativeNewtonICA()(x), sources).mean() > si_sdr(peer, sources).mean() + 6


@pytest.mark.parametrize("scale", [1, 1e-6])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_sub_gaussian_sources_need_no_option(scale, dtype):
    sources = waveforms(2000)
    x = torch.randn(10, 5, 4).double() @ sources + 3 * torch.randn(10, 5, 1)
    found = ts.RelativeNewtonICA()((scale * x).to(dtype))
    assert found.shape == (10, 4, 2000)
    assert si_sdr(found, sources).min() > 25


def test_two_square_waves_are_not_taken_for_sparse_sources():
    sources = torch.randn(10, 2, 2000).sign()
    assert si_sdr(ts.RelativeNewtonICA()(mixed(sources)), sources).min() > 25


def logcosh_gradient(sources):
    """Picard's stopping measure, after giving each source the scale that its cost prefers."""
    u = sources.numpy()
    for _ in range(100):
        u = u / np.sqrt((np.tanh(u) * u).mean(1, keepdims=True))
    return np.abs(np.tanh(u) @ u.T / u.shape[1] - np.eye(len(u))).max()


def test_real_eeg_reaches_the_gradient_tolerance_of_picard(data_dir):
    x = np.fromfile(data_dir / "eeg/eeglab_data.fdt", "<f4").reshape(-1, 32).T.astype(float)
    solution = ts.RelativeNewtonICA(density="logcosh", tol=1e-7).solve(x)
    assert solution.converged
    assert solution.iterations < 200
    assert logcosh_gradient(solution.value) < 2e-7


def test_gaussian_sources_end_promptly_and_say_so():
    x = torch.randn(6, 4, 3000)
    x[0] = sparse_sources(4, 3000)
    solution = ts.RelativeNewtonICA().solve(x)
    assert solution.status.tolist() == [ts.Status.CONVERGED] + [ts.Status.DEGENERATE] * 5
    assert solution.iterations.max() < 150
    with pytest.warns(ts.ConvergenceWarning, match="5 of 6.*Gaussian"):
        ts.RelativeNewtonICA()(x)


def test_a_tolerance_below_rounding_stalls_promptly():
    solution = ts.RelativeNewtonICA(tol=1e-14).solve(mixed(waveforms(2000)).float())
    assert solution.status == ts.Status.STALLED
    assert solution.iterations < 80


@pytest.mark.parametrize(
    "options", [{}, {"density": "logcosh"}, {"density": "modulus", "smoothing": 0.1}], ids=str
)
def test_implicit_gradients_match_finite_differences_and_unrolling(options):
    x = mixed(sparse_sources(2, 3, 400) + 0.1 * torch.randn(2, 3, 400)).requires_grad_()
    implicit = ts.RelativeNewtonICA(**options, implicit=True, tol=1e-12)
    assert torch.autograd.gradcheck(implicit, x, atol=1e-4, fast_mode=True)
    weights = torch.randn_like(x)
    actual, expected = (
        torch.autograd.grad((weights * solver(x)).sum(), x)[0]
        for solver in (implicit, ts.RelativeNewtonICA(**options, max_iter=60, tol=0))
    )
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-3 * float(expected.abs().max()))


@pytest.mark.parametrize(("size", "count"), [(10, 1), (30, 1), (1000, 1), (8, 30)])
@pytest.mark.parametrize("components", [2, 4])
def test_a_few_wild_samples_do_not_hide_sub_gaussian_sources(size, count, components):
    sources = torch.stack([waveforms(5000)[[2, 0, 3, 1][:components]] for _ in range(6)])
    x = mixed(sources / sources.std(2, keepdim=True))
    x[:, :, :count] += size * x.std(2, keepdim=True) * torch.randn(6, components, count).sign()
    solution = ts.RelativeNewtonICA().solve(x)
    assert solution.converged.all()
    assert si_sdr(solution.value[..., count:], sources[..., count:]).min() > 25
    torch.testing.assert_close(solution.transform(x), solution.value)
    torch.testing.assert_close(solution.inverse_transform(solution.value), x)
    assert (solution.value.var(2, correction=0) - 1).abs().max() < 1e-9


def test_short_uniform_recordings_are_not_taken_for_gaussian_ones():
    uniform, gaussian = torch.rand(50, 2, 100), torch.randn(50, 2, 100)
    assert ts.RelativeNewtonICA().solve(mixed(uniform)).converged.sum() >= 47
    assert ts.RelativeNewtonICA().solve(gaussian).converged.sum() <= 4


def test_the_kurtosis_score_is_scipys():
    x = torch.rand(5, 60).double() ** torch.arange(1, 6)[:, None]
    kurtosis = torch.tensor(stats.kurtosis(x, 1, fisher=False))
    np.testing.assert_allclose(kurtosis_score(kurtosis, 60), stats.kurtosistest(x, 1).statistic)


@pytest.mark.parametrize("density", ["adaptive", "modulus", "logcosh"])
def test_the_savings_on_a_long_recording_change_no_answer(density, monkeypatch):
    sources = torch.randn(6, 45_000).double() * torch.rand(6, 45_000) ** 2
    if density == "adaptive":
        sources[0] = torch.rand(45_000)
    x, solver = torch.randn(6, 6).double() @ sources, ts.RelativeNewtonICA(density=density)
    frugal = solver.solve(x)
    monkeypatch.setattr("torchsep.blind.ica.passes._LONG_RECORDING", 10**9)
    plain = solver.solve(x)
    assert frugal.converged & plain.converged
    assert not torch.equal(frugal.value, plain.value)
    torch.testing.assert_close(frugal.value, plain.value, atol=1e-4, rtol=0)


def test_steps_that_are_judged_by_their_slopes_lower_the_true_cost(monkeypatch):
    """Nearly Gaussian sources make the path wander, so that costs are left out and asked again."""
    x = torch.distributions.StudentT(60.0).sample((14, 20_000)).double()
    evaluate, step = passes.evaluate, ts.RelativeNewtonICA._step
    wanted, rises = [], []

    def spied(plan, *rest):
        wanted.append(plan.wanted.cost)
        return evaluate(plan, *rest)

    def checked(self, problem, state, layer):
        after = step(self, problem, state, layer)
        if not state.progress.turn:
            old, new = (
                state.point.density.cost(newton_system.sources(each.unmixing, problem.z)).sum()
                / 20_000
                - each.unmixing[0, :, :-1].slogdet()[1]
                for each in (state, after)
            )
            rises.append(float(new - old))
        return after

    monkeypatch.setattr(passes, "evaluate", spied)
    monkeypatch.setattr(ts.RelativeNewtonICA, "_step", checked)
    solution = ts.RelativeNewtonICA().solve(x)
    assert solution.status in (ts.Status.CONVERGED, ts.Status.DEGENERATE)
    assert (False, True) in pairwise(wanted)
    assert len(rises) < solution.iterations - 8  # the warm-up went on beyond its six steps
    assert max(rises) < 2e-5


def test_the_classical_answer_can_be_used_in_training():
    solution = ts.RelativeNewtonICA().solve(mixed(torch.rand(3, 500)))
    gain = torch.ones((), requires_grad=True)
    (gain * solution.value).square().mean().backward()
    assert float(gain.grad) == pytest.approx(2, rel=1e-2)


@pytest.mark.parametrize("smoothing", [0.05, 0.5])
def test_a_peak_is_blunt_where_less_smoothing_raises_the_variance(smoothing):
    shares = (np.arange(20_000) + 0.5) / 20_000
    u = torch.tensor(np.stack([law.ppf(shares) for law in (stats.laplace, stats.t(5), stats.norm)]))

    def variance(s):
        return (u / (u.abs() + s)).square().mean(1) / (s / (u.abs() + s) ** 2).mean(1) ** 2

    found = blunt(*(total[:, 0] / 20_000 for total in peak_sums(u, smoothing)))
    assert torch.equal(found, variance(0.999 * smoothing) > variance(smoothing))
    assert found.tolist() == [False, True, True]


def test_round_peaks_keep_their_smoothing_and_sharp_ones_lose_it(monkeypatch):
    mixing = torch.randn(2, 3, 8, 8, dtype=torch.float64)
    round_ = torch.distributions.StudentT(8.0).sample((3, 8, 6000))
    sharp = torch.randn(3, 8, 6000) * (torch.rand(3, 8, 6000) < 0.3)
    x = mixing @ torch.stack([round_, sharp]).double()

    def interference():
        return ts.metrics.interference_ratio(ts.RelativeNewtonICA().solve(x).unmixing, mixing)

    probed = interference()
    monkeypatch.setattr("torchsep.blind.ica.relative_newton._PEAK_SAMPLES", torch.inf)
    assert probed[0].mean() < interference()[0].mean() - 0.5
    assert probed[1].max() < -100
