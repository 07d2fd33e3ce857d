"""Weights, the noise estimate, and what the classical way repairs or tells."""

import pytest
import torch
from scipy import ndimage
from skimage import data, transform

import torchsep as ts
from benchmarks.image_problems import motorcycle
from torchsep.operators import Blur, Fourier, Mask, Radon
from torchsep.priors import PatchShrinkage, TotalVariation, VolumeVariation

GREY = motorcycle().mean(0)[:96, :96]
PHANTOM = torch.tensor(transform.resize(data.shepp_logan_phantom(), (96, 96), order=0)).float()
QUICK = ts.PlugAndPlay(PatchShrinkage(stride=2), annealing=0.8)
ONE_STEP = ts.PlugAndPlay(max_iter=1, tol=0)
BLUR = Blur(torch.eye(7) / 7, GREY.shape)


def psnr(found, truth):
    return float(-10 * (torch.as_tensor(found) - truth).square().mean().log10())


def noisy(clean, level):
    return clean + level * torch.randn_like(clean)


def field(width, contrast):
    smooth = torch.tensor(ndimage.gaussian_filter(torch.randn(128, 128).numpy(), width))
    return 0.5 + contrast * smooth / smooth.std()


@pytest.fixture(params=["classical", "image-general", "image-general-2"])
def solver(request):
    with torch.no_grad():
        yield QUICK if request.param == "classical" else ts.pretrained(request.param)


def test_a_weight_of_zero_is_a_mask_whatever_stands_under_it(solver):
    kept, y = torch.rand(96, 96) < 0.6, noisy(GREY, 0.02)
    expected = solver(y * kept, Mask(kept), 0.02)
    for value in (1e20, torch.nan):
        spoiled = y.where(kept, value)
        weighted = solver(spoiled, Mask(torch.ones(96, 96)), 0.02, weight=kept)
        torch.testing.assert_close(weighted, expected, atol=2e-3, rtol=0)
        assert torch.equal(solver(spoiled, Mask(kept), 0.02), expected)


def test_weights_are_the_inverse_of_the_noise(solver):
    levels = torch.where(torch.rand(96, 96) < 0.5, 0.005, 0.2)
    y = noisy(BLUR(GREY), levels)
    weighted = solver(y, BLUR, 1.0, 1 / levels)
    assert psnr(weighted, GREY) > psnr(solver(y, BLUR, 0.14), GREY) + 4
    torch.testing.assert_close(solver(y, BLUR, 10.0, 10 / levels), weighted, atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    "weight", [-torch.ones(96), torch.zeros(96), torch.ones(5), torch.tensor(torch.nan), 1j, "a"]
)
def test_a_bad_weight_is_named(weight):
    with pytest.raises((ValueError, TypeError), match="weight"):
        QUICK(GREY, BLUR, 0.01, weight)


def test_an_image_that_needs_a_repair_leaves_the_others_of_its_batch():
    y = noisy(BLUR(GREY), 0.01).repeat(2, 1, 1)
    y[1, 40, 40] = 9
    both = QUICK.solve(y, BLUR, 0.01)
    assert both.concerns == ("left out 1 hot or dead pixels",)
    torch.testing.assert_close(both.value[0], QUICK(y[0], BLUR, 0.01), atol=1e-5, rtol=0)


def test_nonnegative_helps_on_a_dark_ground_and_needs_a_real_image():
    spots = (torch.rand(96, 96) < 0.01).float()
    y = noisy(BLUR(spots), 0.02)
    free, bounded = (
        ts.PlugAndPlay(TotalVariation(0.05), nonnegative=flag, max_iter=60, tol=0)(y, BLUR, 0.02)
        for flag in (False, True)
    )
    assert free.min() < 0 == bounded.min()
    assert psnr(bounded, spots) > psnr(free, spots) + 2
    with pytest.raises(ValueError, match="nonnegative"):
        ts.PlugAndPlay(nonnegative=True)(y + 0j, Fourier(torch.ones(96, 96)))


@pytest.mark.parametrize("views", [8, 20, 60])
@pytest.mark.parametrize("level", [0.4, 2.0])
def test_the_noise_of_a_sinogram_is_found(views, level):
    rays = Radon(torch.arange(views) * 180 / views, PHANTOM.shape)
    turned = ts.Operator(lambda s: rays(s).mT, lambda x: rays.adjoint(x.mT), PHANTOM.shape)
    for op in (rays, turned):
        found = ONE_STEP.solve(noisy(op(PHANTOM), level), op).noise_std
        assert float(found) == pytest.approx(level, rel=0.35)


@pytest.mark.parametrize("op", [BLUR, Mask(torch.ones(96, 96))], ids=["blur", "none"])
@pytest.mark.parametrize("fault", ["zeros", "repeated", "clipped"])
def test_an_area_without_noise_does_not_hide_the_noise(op, fault):
    y = noisy(op(GREY), 0.05)
    y[:40] = {"zeros": 0, "repeated": y[40], "clipped": 1}[fault]
    assert float(ONE_STEP.solve(y, op).noise_std) == pytest.approx(0.05, rel=0.25)


def test_a_drawing_has_no_noise():
    assert ONE_STEP.solve(PHANTOM, Mask(torch.ones(96, 96))).noise_std < 1e-3


@pytest.mark.parametrize("name", ["classical", "image-general-2"])
@pytest.mark.parametrize(("width", "contrast"), [(4, 0.06), (9, 0.03)])
def test_a_faint_smooth_image_is_denoised_as_by_the_best_gaussian_filter(name, width, contrast):
    truth, solver = field(width, contrast), QUICK if name == "classical" else ts.pretrained(name)
    y = noisy(truth, 0.2)
    best = max(psnr(ndimage.gaussian_filter(y.numpy(), w), truth) for w in range(1, 12))
    with torch.no_grad():
        assert psnr(solver(y, Mask(torch.ones(128, 128))), truth) > best - 0.5


@pytest.mark.parametrize("solve", [QUICK, ts.restore], ids=["classical", "restore"])
def test_2_per_cent_of_the_pixels_give_more_than_their_nearest_neighbours(solve):
    for truth in (field(8, 0.2), motorcycle().mean(0)[:128, :128]):
        kept = torch.rand(128, 128) < 0.02
        nearest = ndimage.distance_transform_edt(~kept, return_indices=True)[1]
        found = solve(truth * kept, Mask(kept), noise_std=0)
        assert psnr(found, truth) > psnr(truth[*nearest], truth)


def test_a_constant_phase_turns_the_new_networks_answer_and_nothing_else():
    op = Fourier((torch.rand(96, 96) < 0.4) | (torch.fft.fftfreq(96).abs() < 0.05))
    y, net, turn = op(GREY), ts.pretrained("image-general-2"), torch.tensor(0.9j).exp()
    torch.testing.assert_close(net(y * turn, op, 0), net(y, op, 0) * turn, atol=1e-3, rtol=0)


def test_an_operator_that_does_not_fit_is_told():
    y = Radon(torch.arange(60) * 6, PHANTOM.shape, axis=50)(PHANTOM)
    hasty = ts.PlugAndPlay(TotalVariation(), annealing=0.5, max_iter=10)
    (told,) = hasty.solve(noisy(y, 0.05), Radon(torch.arange(60) * 6, PHANTOM.shape)).concerns
    assert "operator does not match" in told
    with pytest.warns(ts.ConvergenceWarning, match="rings"):
        QUICK(noisy(BLUR(GREY), 0.003), Blur(torch.eye(9) / 9, GREY.shape))


def test_the_variation_of_a_volume_is_scikit_images():
    from skimage.restoration import denoise_tv_chambolle

    stack = torch.rand(6, 7, 8).double()
    expected = denoise_tv_chambolle(stack.numpy(), 0.05, eps=1e-14, max_num_iter=3000)
    found = VolumeVariation(0.5, 1000)(stack[None], 0.1)[0]
    torch.testing.assert_close(found, torch.tensor(expected), atol=1e-3, rtol=0)
