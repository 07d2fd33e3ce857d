import pytest
import torch

import torchsep as ts
from torchsep import priors


def recording(channels=2, sources=2, bins=200, frames=150, dtype=torch.complex64, noise=0.0):
    """Spectrograms, and each source as the first channel hears it."""
    levels = (1.5 * torch.randn(sources, 1, frames)).exp()
    dry = levels * torch.randn(sources, bins, frames, dtype=dtype)
    images = torch.randn(channels, sources, bins, 1, dtype=dtype) * dry
    x = images.sum(1)
    return x + noise * torch.randn_like(x), images[0]


def worst_snr(found, heard):
    """Without any rescaling, in the best order."""
    errors = (found[:, None] - heard).flatten(2).norm(dim=2).amin(0)
    return float(-20 * (errors / heard.flatten(1).norm(dim=1)).log10().max())


@pytest.mark.parametrize("prior", [None, priors.SphericalLaplace(), priors.LowRank()], ids=str)
@pytest.mark.parametrize("count", [2, 3])
def test_each_source_comes_out_as_the_first_channel_hears_it(prior, count):
    x, heard = recording(count, count)
    found = ts.IVA(prior=prior)(x)
    assert worst_snr(found, heard) > 10
    assert (found.flatten(1).norm(dim=1).diff() < 0).all()


def test_eight_microphones():
    x, heard = recording(8, 8, bins=170, frames=400)
    assert worst_snr(ts.IVA()(x), heard) > 8


def test_more_microphones_than_sources_all_help():
    x, heard = recording(6, noise=0.5)
    assert worst_snr(ts.IVA(2)(x), heard) > worst_snr(ts.IVA()(x[:2]), heard) + 2


def test_converged_filters_are_stationary_for_the_given_variances():
    class Known(torch.nn.Module):
        def forward(self, power):
            return variances.expand_as(power)

    x, heard = recording(3, 3, bins=20, dtype=torch.complex128)
    variances = heard.abs().square().mean(1, keepdim=True)
    found = ts.IVA(prior=Known(), tol=1e-9)(x)
    found = found[(found[:, None] - heard).flatten(2).norm(dim=2).argmin(0)]
    weights = 1 / (variances + 1e-3 * variances.mean(2, keepdim=True))
    moments = torch.einsum("nft,kft->fnk", weights * found, found.conj())
    scales = torch.einsum("nft,kft->fnk", weights.expand(found.shape), found.abs().square())
    cosines = moments.abs() / (scales * scales.diagonal(dim1=1, dim2=2)[..., None]).sqrt()
    assert (cosines - torch.eye(3)).abs().median() < 1e-3


@pytest.mark.parametrize(
    "prior", [priors.TimeVaryingGaussian(), priors.SphericalLaplace()], ids=str
)
def test_the_quick_way_for_a_framewise_prior_equals_calling_it(prior):
    x, _ = recording(dtype=torch.complex128)
    called = ts.IVA(prior=torch.nn.Sequential(prior), max_iter=5, tol=0)
    torch.testing.assert_close(ts.IVA(prior=prior, max_iter=5, tol=0)(x), called(x))


def test_the_low_rank_prior_fits_a_low_rank_power_by_itself():
    power = 1e-9 * torch.rand(2, 30, 2).square() @ torch.rand(2, 2, 50).square()
    errors = [
        (p(power) / power).log().abs().mean()
        for p in (priors.LowRank(), priors.TimeVaryingGaussian())
    ]
    assert errors[0] < 0.6 * errors[1]


@pytest.mark.parametrize("prior", [None, priors.LowRank(), priors.TalkerNet()], ids=type)
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_silent_bins_and_stretches_do_no_harm(prior, dtype):
    x, heard = recording(dtype=dtype)
    for part in (x, heard):
        part[:, 120:], part[:, 7], part[..., 40:80] = 0, 0, 0
    assert worst_snr(ts.IVA(prior=prior, max_iter=20, tol=0)(x).detach(), heard) > 10


@pytest.mark.parametrize("order", [[0, 1, 0], [0, 0, 1], [0, 2, 1], [2, 0, 1]])
def test_a_dead_or_duplicated_microphone(order):
    x, heard = recording()
    x = torch.cat([x, 0 * x[:1]])[order]
    assert worst_snr(ts.IVA(2)(x), heard) > 10
    solution = ts.IVA().solve(x)
    assert solution.status == ts.Status.DEGENERATE
    assert solution.value.isfinite().all()


def test_the_filters_apply_to_other_sound():
    x, heard = recording(frames=300, dtype=torch.complex128)
    solution = ts.IVA().solve(x[..., :150])
    assert worst_snr(solution.transform(x[..., 150:].numpy()), heard[..., 150:]) > 10
    by_hand = torch.einsum("fkn,nft->kft", solution.filters, x[..., :150])
    torch.testing.assert_close(by_hand, solution.value)
    with pytest.raises(ValueError, match=r"\(\.\.\., 2, 200, frames\)"):
        solution.transform(x[:, :9])


def test_the_seeded_start_keeps_the_promises_too():
    # The contract's spectrograms have too few bins for it.
    x = torch.stack([recording(bins=170, frames=30, dtype=torch.complex128)[0] for _ in range(2)])
    net = ts.IVA().unroll(1)
    torch.testing.assert_close(net(1e-6 * x)[1] / 1e-6, net(x[1]), rtol=1e-6, atol=1e-6)
    assert torch.autograd.gradcheck(net, x.requires_grad_(), eps=1e-7, atol=1e-4, fast_mode=True)
    assert net.to("meta")(x.detach().to("meta")).is_meta


@pytest.mark.parametrize(
    ("x", "components", "message"),
    [
        (torch.rand(2, 9, 30), None, "complex STFT"),
        (1j * torch.rand(9, 30), None, "channels, bins, frames"),
        (1j * torch.rand(30, 9, 2), None, "more frames than that"),
        (1j * torch.rand(2, 9, 30), 3, "no more sources than there are microphones"),
    ],
)
def test_bad_input_is_refused_with_its_cause(x, components, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ts.IVA(components)(x)
