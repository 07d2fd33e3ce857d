import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.decomposition import FastICA

import torchsep as ts
from tests.problems import si_sdr, sparse_sources, waveforms
from torchsep.blind.ica.diagnosis import kurtosis_score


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


def read_eeg(data_dir):
    return np.fromfile(data_dir / "eeg/eeglab_data.fdt", "<f4").reshape(-1, 32).T.astype(float)


def test_real_eeg_reaches_the_gradient_tolerance_of_picard(data_dir):
    solution = ts.RelativeNewtonICA(density="logcosh", tol=1e-7).solve(read_eeg(data_dir))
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


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"density": "logcosh"}, {"density": "modulus", "smoothing": 0.1}], ids=str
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
    np.testing.assert_allclose(
        kurtosis_score(kurtosis, torch.tensor(60.0).double()), stats.kurtosistest(x, 1).statistic
    )


def test_implicit_gives_the_same_components_of_the_eeg_with_and_without_gradients(data_dir):
    x = torch.tensor(read_eeg(data_dir)[:, :9000]).float()
    solver = ts.RelativeNewtonICA(implicit=True, max_iter=30)
    with torch.no_grad():
        expected = solver.solve(x).value
    torch.testing.assert_close(solver.solve(x.requires_grad_()).value, expected, rtol=0, atol=1e-3)


def test_the_classical_answer_can_be_used_in_training():
    solution = ts.RelativeNewtonICA().solve(mixed(torch.rand(3, 500)))
    gain = torch.ones((), requires_grad=True)
    (gain * solution.value).square().mean().backward()
    assert float(gain.grad) == pytest.approx(2, rel=1e-2)


@pytest.mark.slow
def test_a_batch_of_many_channels_survives_set_num_threads():
    """After that call, torch's own LU of such a batch raises, hangs or is wrong."""
    script = """
import torch, torchsep as ts
torch.set_num_threads(2)
torch.manual_seed(0)
x = torch.randn(2, 160, 400).double() ** 3
for solver in (ts.RelativeNewtonICA(max_iter=3, tol=0), ts.RelativeNewtonICA(max_iter=3)):
    solution = solver.solve(x)
    torch.testing.assert_close(solution.inverse_transform(solution.value), x)
    torch.testing.assert_close(solution.value[1], solver.solve(x[1]).value, atol=1e-4, rtol=0)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
