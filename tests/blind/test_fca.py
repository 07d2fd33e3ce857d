"""FCA against its equations in plain complex arithmetic, and on mixtures with known sources."""

import numpy as np
import pytest
import torch

import torchsep as ts
from torchsep.blind.rooms import clustering, hermitian
from torchsep.priors.consistency import consistent
from torchsep.signals.transforms import STFT


def crowd(count=3, channels=2, bins=64, frames=150):
    """Sparse sources that take turns, each from a random place in every bin; and their images."""
    torch.manual_seed(0)
    levels = (1.5 * torch.randn(count, 1, frames // 5)).repeat_interleave(5, 2)
    sources = (levels + torch.randn(count, bins, frames) / 2).exp()
    sources = sources * torch.randn(count, bins, frames, dtype=torch.complex64)
    sources = sources / sources.abs().square().mean((1, 2), keepdim=True).sqrt()
    turns = torch.stack([torch.randperm(count) for _ in range(channels * bins)], 1)
    turns = turns.view(count, channels, bins, 1) / count + torch.rand(channels, bins, 1)
    images = (2j * torch.pi * turns * (torch.arange(channels) > 0)[:, None, None]).exp()
    images = images * sources[:, None]
    return images.sum(0), images[:, 0]


def quality(found, sources):
    return float(ts.metrics.si_sdr(found.flatten(-2), sources.flatten(-2)).mean())


def definite(order):
    roots = torch.randn(2, 3, 4, order, order + 1, dtype=torch.complex128)
    matrices = roots @ roots.mH
    return matrices / roots.abs().square().sum((3, 4), keepdim=True)


@pytest.mark.parametrize("order", [2, 3, 8])
def test_packed_matrices_follow_linear_algebra(order):
    A, B = definite(order), definite(order)
    packed, z = hermitian.from_complex(A), torch.randn(2, 3, order, 4, dtype=A.dtype)
    inverse, pivots = hermitian.inverse(packed)
    np.testing.assert_allclose(hermitian.as_complex(inverse), np.linalg.inv(A), atol=1e-7)
    np.testing.assert_allclose(torch.cat(pivots, 2).prod(2), np.linalg.det(A).real)
    sandwich = hermitian.sandwich(packed, hermitian.from_complex(B))
    torch.testing.assert_close(hermitian.as_complex(sandwich), A @ B @ A)
    product = torch.complex(*hermitian.times_vectors(packed, z.real, z.imag))
    torch.testing.assert_close(product, torch.einsum("bftij,bfjt->bfit", A, z))


def test_a_step_and_the_result_are_those_of_the_paper():
    states = []

    class Watched(ts.FCA):
        def _step(self, problem, state, layer):
            states.extend([state, super()._step(problem, state, layer)])
            return states[-1]

    x = crowd(4, 3, bins=6, frames=40)[0].cdouble()
    x = x + 0.3 * torch.randn_like(x)
    solution = Watched(4, ts.priors.LocalAverage(0), max_iter=1, tol=0).solve(x)
    z = torch.einsum("fij,jft->fti", solution.whitening, x)[:, None, :, :, None]

    def posterior(state):
        R = hermitian.as_complex(state.covariances)[0, :, :, None]
        priors = state.variances[0, ..., None, None] * R
        wiener = priors @ priors.sum(1, keepdim=True).inverse()
        return R, wiener @ z, priors - wiener @ priors

    R, means, spreads = posterior(states[0])
    moments = means @ means.mH + spreads
    power = (R.inverse() @ moments).diagonal(0, 3, 4).real.mean(3)
    weights = 1 / (power + 0.01 * power.mean(2, keepdim=True))
    R = torch.einsum("fnt,fntij->fnij", weights / (power * weights).sum(2, True) + 0j, moments)
    traces = R.diagonal(0, 2, 3).real.sum(2, keepdim=True)
    loaded = (
        R / traces[..., None] * (1 - clustering.LOADING) + clustering.LOADING * torch.eye(3) / 3
    )
    torch.testing.assert_close(hermitian.as_complex(states[1].covariances)[0], loaded)
    torch.testing.assert_close(states[1].variances[0], power * traces, atol=2e-6, rtol=1e-7)

    heard = torch.einsum("fi,fnti->nft", solution.reference, posterior(states[1])[1][..., 0])
    order = heard.abs().square().sum((1, 2)).argsort(descending=True)
    torch.testing.assert_close(solution.value, heard[order])


@pytest.mark.parametrize(("count", "channels"), [(3, 2), (4, 3), (2, 2), (2, 4), (3, 8)])
def test_any_number_of_sources_is_found_in_one_order_and_adds_up(count, channels):
    x, sources = crowd(count, channels)
    found, powers = ts.FCA(count)(x), sources.abs().square()
    ideal_mask = quality(powers / powers.sum(0) * x[0], sources)
    assert quality(found, sources) > ideal_mask - (3 if count > channels else 0)
    torch.testing.assert_close(found.sum(0), x[0], atol=2e-3 * float(x.abs().max()), rtol=0)
    loud = [part.abs().transpose(0, 1) for part in (found, sources)]
    matches = (loud[0] @ loud[1].mT / loud[1].norm(dim=2)[:, None]).argmax(2)
    assert (matches == matches.mode(0).values).all(1).float().mean() > 0.9


def test_the_start_is_the_same_whatever_the_seed_and_leaves_the_generator_alone():
    x = crowd(bins=16)[0]
    before, first = torch.get_rng_state(), ts.FCA(3)(x)
    assert torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(5)
    assert torch.equal(ts.FCA(3)(x), first)


def test_one_source_is_the_first_channel():
    x = crowd(bins=8)[0].cdouble()
    torch.testing.assert_close(ts.FCA(1)(x), x[:1])


def test_a_fitted_room_serves_other_sound_and_keeps_the_order():
    x, sources = crowd(frames=300)
    fitted, whole = ts.FCA(3).solve(x[..., :150]), ts.FCA(3)(x)
    blocks = ts.FCA().solve(torch.stack(x[..., 150:].chunk(2, 2)), fitted)
    joined = torch.cat([fitted.value, *blocks.value], 2)
    assert quality(joined, sources) > quality(whole, sources) - 3
    assert quality(ts.FCA()(x[..., :150], fitted), fitted.value) > 15
    torch.testing.assert_close(blocks.covariances[1], fitted.covariances)
    silence = ts.FCA().solve(0 * x[..., :1], fitted)
    assert silence.converged
    assert not silence.value.any()


@pytest.mark.parametrize("prior", [ts.priors.LowRank, ts.priors.TimeVaryingGaussian])
def test_other_variance_models_serve(prior):
    x, sources = crowd(bins=32)
    assert quality(ts.FCA(3, prior(), max_iter=5, tol=0)(x), sources) > 6


def test_consistent_spectrograms_are_those_of_their_sounds_unless_the_stft_is_another():
    transform, sounds = STFT(64), torch.randn(1, 3200, dtype=torch.float64)
    masks = torch.rand(3, 33, 201, dtype=torch.float64).softmax(0)
    masked = masks * transform.analyse(sounds)
    expected = transform.analyse(transform.synthesise(masked, [3200]))
    found = consistent(masked[None])[0]
    torch.testing.assert_close(found[..., 4:-4], expected[..., 4:-4], atol=1e-3, rtol=0)
    foreign = masks * torch.randn_like(masked[0])
    torch.testing.assert_close(consistent(foreign[None])[0], foreign)


@pytest.mark.parametrize("gain", [0, 1, -0.3])
def test_one_channel_with_a_dead_one_or_a_copy_is_named(gain):
    x = crowd(bins=8)[0]
    with pytest.warns(ts.ConvergenceWarning, match="dead or duplicated"):
        ts.FCA(3)(torch.stack([x[0], gain * x[0]]))


def test_bad_arguments_are_refused_by_name():
    x = crowd(bins=8)[0]
    with pytest.raises(TypeError, match="complex STFT"):
        ts.FCA()(x.real)
    with pytest.raises(ValueError, match="two channels or more"):
        ts.FCA(2)(x[:1])
    with pytest.raises(ValueError, match="n_components"):
        ts.FCA(0)
    with pytest.raises(TypeError, match="fitted must be an FCASolution"):
        ts.FCA()(x, ts.IVA().solve(x))
    with pytest.raises(ValueError, match="4 bins, but fitted is for 2 and 8"):
        ts.FCA()(x[:, :4], ts.FCA().solve(x))
