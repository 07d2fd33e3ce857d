import numpy as np
import pytest
import torch
from scipy import fft
from skimage.restoration import denoise_tv_chambolle
from torch import nn

import torchsep as ts
from benchmarks.image_problems import by_hand, measured, motorcycle, score
from torchsep.core import devices
from torchsep.operators import Blocks, Blur, Fourier, Mask
from torchsep.priors import PatchShrinkage, PictureNet, TotalVariation

COLOUR = motorcycle()[:, 100:148, 150:198]
GREY = COLOUR.mean(0)
QUICK = ts.PlugAndPlay(PatchShrinkage(stride=2), annealing=0.8)


def keep(share, *shape):
    return Mask(torch.rand(shape[-2:]) < share, shape)


def kinds():
    rows = torch.linalg.qr(torch.randn(256, 64)).Q.T
    sampled = torch.rand(48, 48) < (4 / torch.fft.fftfreq(48, 1 / 48).abs()).clamp(max=1)
    return {
        "mask": measured(GREY, keep(0.4, 48, 48)),
        "blocks": measured(GREY, Blocks(rows, (48, 48))),
        "fourier": measured(GREY, Fourier(sampled, real=True), 0.01),
        "blur": measured(GREY, Blur(torch.eye(7) / 7, (48, 48)), 0.01),
    }


@pytest.mark.parametrize("kind", ["mask", "blocks", "fourier", "blur"])
@pytest.mark.parametrize("network", [False, True])
def test_two_functions_give_what_the_closed_form_gives(kind, network):
    problem, solver = kinds()[kind], ts.pretrained("image-general") if network else QUICK
    closed = score(solver, [problem])
    plain = problem._replace(operator=by_hand(problem.operator, (48, 48)))
    assert score(solver, [plain]) == pytest.approx(closed, abs=0.05)
    linear = max(problem.psnr(problem.operator.least_squares(problem.y, r)) for r in (1e-3, 1e-2))
    assert closed > linear + 1


class Wiener(nn.Module):
    def forward(self, noisy, noise_std):
        self.seen = noisy.detach(), noise_std
        return noisy / (1 + noise_std**2)


def test_a_linear_denoiser_gives_a_ridge_regression():
    matrix, solver = torch.randn(30, 12).double(), ts.PlugAndPlay(Wiener(), tol=1e-9)
    y = torch.randn(30).double()
    image = solver(y, matrix, 2.0)
    # The normal equations hold for some ridge, and for some multiple of the answer.
    terms = torch.stack([matrix.T @ matrix @ image, image], 1)
    factors = torch.linalg.lstsq(terms, matrix.T @ y).solution
    assert (factors > 1).all()
    torch.testing.assert_close(terms @ factors, matrix.T @ y, atol=1e-6, rtol=0)


def test_a_prior_sees_images_in_their_shape_with_a_peak_near_1():
    prior, operator = Wiener(), keep(0.5, 3, 48, 48)
    ts.PlugAndPlay(prior, max_iter=1, tol=0)(
        operator(4000 * COLOUR.expand(2, -1, -1, -1)), operator
    )
    noisy, noise_std = prior.seen
    assert (noisy.shape, noise_std.shape) == ((2, 3, 48, 48), (2, 1, 1, 1))
    assert 0.9 < noisy.max() < 1.3


@pytest.mark.parametrize("network", [False, True])
def test_the_units_of_image_and_operator_and_an_offset_change_nothing(network):
    solver = ts.pretrained("image-general") if network else QUICK
    kernel = torch.eye(5).double() / 5
    y = Blur(kernel, (48, 48))(GREY) + 0.02 * torch.randn(48, 48)
    expected = solver(y, Blur(kernel, (48, 48)), 0.02)
    other = solver(1e3 * (y + 300), Blur(1e-4 * kernel, (48, 48)), 20)
    torch.testing.assert_close(other / 1e7 - 300, expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize("prior", [PatchShrinkage, TotalVariation, PictureNet])
@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 9), (2, 3), (17,), (13, 21), (3, 9, 7), (2, 2, 5, 6)]
)
def test_any_shape_serves(prior, shape):
    image = torch.rand(shape)
    found = ts.PlugAndPlay(prior(), annealing=0.5)(image, Mask(torch.ones(shape)), 0)
    torch.testing.assert_close(found, image, atol=1e-3, rtol=0)
    assert ts.PlugAndPlay(prior(), max_iter=2, tol=0)(image, Mask(image > 0.3)).isfinite().all()


def test_colours_help_each_other_whether_they_come_first_or_last():
    mask = torch.rand(3, 48, 48) < 0.4
    together, apart = (measured(COLOUR, Mask(mask, shape)) for shape in ((3, 48, 48), (48, 48)))
    assert score(QUICK, [together]) > score(QUICK, [apart]) + 1
    last = QUICK(together.y.permute(1, 2, 0), Mask(mask.permute(1, 2, 0)), 0)
    expected = QUICK(together.y, together.operator, 0)
    torch.testing.assert_close(last.permute(2, 0, 1), expected, atol=1e-3, rtol=0)


def test_a_complex_image_is_recovered_whatever_its_phase():
    image = GREY * torch.polar(torch.ones(48), torch.linspace(0, 3, 48))
    operator = Fourier(kinds()["fourier"].operator.mask)
    y = operator(image)
    found = QUICK(y, operator, 0)
    assert (found - image).norm() < 0.7 * (operator.adjoint(y) - image).norm()
    torch.testing.assert_close(
        QUICK(y * (0.6 + 0.8j), operator, 0), found * (0.6 + 0.8j), atol=2e-3, rtol=0
    )


def test_each_item_may_have_its_own_kernel_and_noise():
    kernels, noise = torch.rand(3, 5, 5), torch.tensor([0.0, 0.1, 1.0])
    y = Blur(kernels, (48, 48))(GREY) + noise[:, None, None] * torch.randn(3, 48, 48)
    together = QUICK(y, Blur(kernels, (48, 48)), noise)
    for item in range(3):
        alone = QUICK(y[item], Blur(kernels[item], (48, 48)), noise[item])
        torch.testing.assert_close(together[item], alone, atol=1e-3, rtol=0)


@pytest.mark.parametrize("noise_std", [0.03, 0.1])
def test_the_noise_is_estimated_where_the_operator_allows(noise_std):
    image, one_step = motorcycle().mean(0)[:128, :128], ts.PlugAndPlay(max_iter=1, tol=0)
    hole = torch.ones(128, 128)
    hole[20:100, 30:100] = 0
    frequencies = torch.fft.fftfreq(128).abs()
    rows = (frequencies < 0.1) | (torch.rand(128) < 0.3)
    for operator in (
        Blur(torch.rand(7, 7) / 25, image.shape),
        Blur(torch.eye(9) / 9, image.shape, "valid"),
        Mask(hole),
        Fourier(rows[:, None], image.shape),
    ):
        found = one_step.solve(measured(image, operator, noise_std).y, operator).noise_std
        assert float(found) == pytest.approx(noise_std, rel=0.25)
    blocks = Blocks(torch.randn(256, 1024) / 32, image.shape)
    assert one_step.solve(blocks(image), blocks).noise_std == 0


def test_a_start_is_used():
    problem, one_step = kinds()["blocks"], ts.PlugAndPlay(max_iter=1, tol=0)
    started = one_step(problem.y, problem.operator, 0, start=GREY)
    assert problem.psnr(started) > score(one_step, [problem]) + 3


@pytest.mark.parametrize(
    "noise_std", [-0.1, float("nan"), "low", torch.ones(3), torch.tensor([0.1, -1]), 1j], ids=str
)
def test_a_bad_noise_level_is_named(noise_std):
    with pytest.raises((ValueError, TypeError), match="noise_std"):
        QUICK(torch.ones(2, 8, 8), keep(0.5, 8, 8), noise_std)


def test_a_wrong_shape_is_blamed_on_y():
    with pytest.raises(ValueError, match=r"^y must have shape \(\.\.\., 8, 8\)"):
        QUICK(torch.ones(8, 9), keep(0.5, 8, 8))


def test_total_variation_is_scikit_images():
    noisy = (GREY + 0.1 * torch.randn(48, 48)).double()
    expected = denoise_tv_chambolle(noisy.numpy(), 0.05, eps=1e-12, max_num_iter=3000)
    np.testing.assert_allclose(TotalVariation(0.5, 1000)(noisy[None], 0.1)[0], expected, atol=1e-3)


@pytest.mark.parametrize("stride", [1, 2, 4])
def test_patch_shrinkage_is_its_formula_patch_by_patch(stride):
    image = np.random.default_rng(0).normal(size=(7, 10))
    padded = np.pad(image, (4 - stride, 8), "symmetric")
    total, weights = np.zeros_like(padded), np.zeros_like(padded)
    pooling = np.eye(4, k=1) + np.eye(4, k=-1)
    pooling = 0.8 * np.eye(4) + 0.2 * pooling / pooling.sum(1, keepdims=True)
    for corner in np.ndindex(*((size - 4) // stride + 1 for size in padded.shape)):
        patch = tuple(slice(stride * start, stride * start + 4) for start in corner)
        coefficients = fft.dctn(padded[patch], norm="ortho")
        energy = coefficients**2
        energy[0, 0] = 0
        energy = pooling @ energy @ pooling.T
        gain = energy / (energy + 0.6**2)
        gain[0, 0] = 1
        total[patch] += fft.idctn(gain * coefficients, norm="ortho") / gain.sum()
        weights[patch] += 1 / gain.sum()
    inside = np.s_[4 - stride : -8, 4 - stride : -8]
    found = PatchShrinkage(4, stride, 2)(torch.tensor(image)[None], 0.3)[0]
    np.testing.assert_allclose(found, total[inside] / weights[inside], atol=1e-10)


def test_strips_leave_no_seams(monkeypatch):
    net, image = ts.pretrained("image-general"), motorcycle()[0, :151, :21].double().repeat(2, 1)
    operator = keep(0.5, *image.shape)
    whole = net(operator(image), operator, 0.01)
    monkeypatch.setattr(devices, "_CPU_TILE_BYTES", 1)
    torch.testing.assert_close(net(operator(image), operator, 0.01), whole)
