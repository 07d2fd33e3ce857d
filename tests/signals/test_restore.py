import numpy as np
import pytest
import torch
from scipy import ndimage, signal

import torchsep as ts
from benchmarks.image_problems import motorcycle
from benchmarks.measured_problems import psnr
from benchmarks.restoring import richardson_lucy
from torchsep.imaging.photons import fit_noise
from torchsep.signals.images import tiles

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
COLOUR = motorcycle()[:, 60:140, 130:226]
GREY = COLOUR.mean(0)
SMOOTH = torch.tensor(ndimage.gaussian_filter(motorcycle()[0].numpy(), 2))


def noisy(clean, level=0.05):
    clean = torch.as_tensor(clean)
    return clean + level * torch.randn_like(clean)


def test_colours_come_in_either_order_and_frames_are_apart():
    y = noisy(COLOUR)
    found = ts.restore(y)
    assert psnr(found, COLOUR) > psnr(y, COLOUR) + 3
    torch.testing.assert_close(ts.restore(y.movedim(0, -1)).movedim(-1, 0), found)
    frames = torch.stack([y[0], 100 * y[1], torch.poisson(20 * GREY), 0 * GREY, 1 + 0 * GREY])
    together = ts.restore(frames)
    for frame, own in zip(frames, together, strict=True):
        torch.testing.assert_close(own, ts.restore(frame), atol=2e-3 * float(frame.max()), rtol=0)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_do_not_matter(factor):
    y, psf = torch.poisson(50 * SMOOTH[:96, :96]), torch.ones(3, 3)
    for blur in (None, psf):
        found = ts.restore(factor * y, psf=None if blur is None else blur / factor) / factor
        # Rounding orders the tiles that hold equal counts, which moves the noise model a little.
        assert torch.dist(found, ts.restore(y, psf=blur)) < 0.01 * torch.dist(found, y)


def test_integers_arrays_and_gradients():
    y = (noisy(GREY).clamp(0, 1) * 250 + torch.rand(80, 96)).byte()
    found = ts.restore(y.numpy(), noise_std=12)
    assert found.dtype == torch.float64
    assert psnr(found, 250 * GREY, 250) > psnr(y, 250 * GREY, 250) + 2
    assert not ts.restore(GREY.clone().requires_grad_()).requires_grad


@pytest.mark.parametrize("shape", [(1, 1), (3, 20), (7, 7), (2, 9, 9)])
def test_a_tiny_image_serves(shape):
    y = torch.rand(shape)
    assert (
        ts.restore(y, noise_std=0.1).shape
        == ts.restore(y, psf=torch.ones(2, 2), noise_std=0.3).shape
        == shape
    )


@pytest.mark.parametrize("taps", [(5, 5), (4, 6), (9, 2)])
def test_the_centre_of_the_psf_is_at_half_its_size(taps):
    psf = torch.zeros(taps)
    psf[taps[0] // 2, taps[1] // 2], psf[0, -1] = 2, 1
    whole = ndimage.convolve(motorcycle()[0].numpy(), psf / 3)[60:140, 130:226]
    assert psnr(ts.restore(noisy(whole, 0.002), psf=psf), COLOUR[0]) > psnr(whole, COLOUR[0]) + 8


@pytest.mark.parametrize(("gain", "offset", "read"), [(1, 0, 0), (4, 100, 6), (0.01, -3, 0.01)])
def test_the_noise_of_a_camera_is_measured(gain, offset, read):
    y = noisy(gain * torch.poisson(60 * SMOOTH), read) + offset
    model = fit_noise(y[None, None], torch.ones_like(y, dtype=torch.bool)[None, None])
    assert float(model.gain) == pytest.approx(gain, rel=0.12)
    middle = model.gain * (30 * gain + offset) + model.offset
    assert float(middle) == pytest.approx(30 * gain**2 + read**2, rel=0.08)


def test_white_noise_is_not_taken_for_photons():
    y = noisy(motorcycle()[0])
    model = fit_noise(y[None, None], torch.ones_like(y, dtype=torch.bool)[None, None])
    assert (float(model.gain), float(model.typical.sqrt())) == pytest.approx((0, 0.05), rel=0.12)


@pytest.mark.parametrize(("peak", "lead"), [(1, -2), (10, 0), (40, 0.5)])
def test_counts_are_denoised_without_bias(peak, lead):
    truth = peak * SMOOTH[:160, :160] ** 2
    y = torch.poisson(truth)
    found = ts.restore(y)
    assert float(found.mean()) == pytest.approx(float(truth.mean()), rel=0.05)
    assert found.min() >= 0
    best = max(psnr(ndimage.gaussian_filter(y.numpy(), w), truth) for w in (1, 1.5, 2, 3, 4))
    assert psnr(found, truth) > best + lead


def test_missing_and_hot_pixels_are_filled_in_and_told():
    y = noisy(SMOOTH[:96, :96], 0.01)
    y[10:13, 10:13], y[50, 50] = torch.nan, 5
    for psf in (None, torch.ones(3, 3)):
        with pytest.warns(UserWarning, match="left out") as said:
            found = ts.restore(y, psf=psf)
        assert [str(each.message) for each in said] == [
            "left out 9 values that are NaN or Inf",
            "left out 1 hot or dead pixels",
        ]
        assert (found - SMOOTH[:96, :96]).abs().max() < 0.1


def test_clipped_lamps_do_not_ring_and_a_clipped_sky_stays_white():
    truth, psf = 0.6 * motorcycle()[0, :128, :128], torch.eye(9) / 9
    truth[:40], truth[80:83, 60:63] = 3, 20
    y = noisy(ndimage.convolve(truth.numpy(), psf), 0.005).clamp(max=1)
    with pytest.warns(UserWarning, match="clipped"):
        found = ts.restore(y, psf=psf)
    assert (
        psnr(found[50:].clamp(0, 1), truth[50:].clamp(0, 1))
        > psnr(y[50:], truth[50:].clamp(0, 1)) + 4
    )
    assert found[:30].min() > 0.9


def test_a_stack_is_as_sharp_as_after_300_steps_of_richardson_lucy():
    truth = 4000.0 * (torch.rand(12, 24, 24) < 0.004)
    psf = np.zeros((9, 7, 7), np.float32)
    psf[4, 3, 3] = 1
    psf = ndimage.gaussian_filter(psf, (2, 1, 1), mode="constant")
    y = torch.poisson(torch.tensor(signal.fftconvolve(truth, psf / psf.sum(), "same")).relu() + 1)
    *_, peer = richardson_lucy(y, psf, 300)
    assert (
        psnr(ts.restore(y, psf=psf), truth + 1) > psnr(peer, truth + 1) - 1 > psnr(y, truth + 1) + 3
    )


@pytest.mark.parametrize("psf", [None, torch.eye(5)], ids=["noise", "blur"])
def test_tiles_leave_no_seams(psf, monkeypatch):
    truth = motorcycle()[0, :60]
    y = noisy(truth if psf is None else ndimage.convolve(truth.numpy(), psf / 5), 0.02)
    whole = ts.restore(y, psf=psf)
    monkeypatch.setattr(tiles, "_TILE_VALUES", 1)
    pieces = tiles.tiles(y[None], 5)
    total = torch.zeros_like(y)
    for index, share in pieces:
        total[index] += share
    assert len(pieces) == 3
    torch.testing.assert_close(total, torch.ones_like(y))
    # In no column is the difference near the error itself.
    apart = (ts.restore(y, psf=psf) - whole).square().mean(0)
    assert apart.max() < 0.2 * (whole - truth).square().mean()


def test_any_operator_and_solver_serve():
    op = ts.operators.Radon(torch.arange(30) * 6, (48, 48))
    truth = torch.nn.functional.pad(SMOOTH[100:130, 100:130], [9] * 4)
    y = noisy(op(truth), 0.2)
    for solver in (None, ts.pretrained("image-general"), ts.PlugAndPlay(annealing=0.8)):
        assert psnr(ts.restore(y, op, solver=solver), truth) > 29
    assert not solver.nonnegative
    matrix = torch.randn(40, 20)
    torch.testing.assert_close(ts.restore(matrix.sum(1), matrix), torch.ones(20), atol=0.02, rtol=0)


@pytest.mark.parametrize(
    ("y", "options", "cause"),
    [
        (torch.ones(9), {}, "height, width"),
        (torch.ones(0, 9), {}, "empty"),
        (torch.full((9, 9), torch.nan), {}, "nothing but NaN"),
        (GREY, {"psf": torch.ones(3)}, "psf"),
        (GREY, {"psf": torch.zeros(3, 3)}, "psf"),
        (GREY, {"psf": torch.ones(3, 3, 5)}, "depth"),
        (GREY, {"psf": torch.ones(9, 9, 3)}, "colours"),
        (COLOUR.movedim(0, -1), {"psf": torch.ones(3, 5, 5)}, "colours last"),
        (GREY, {"psf": torch.ones(3, 3), "op": torch.eye(96)}, "not both"),
        (GREY, {"noise_std": -1.0}, "noise_std"),
        (GREY, {"nonnegative": "yes"}, "nonnegative"),
        (GREY, {"solver": ts.ISTA()}, "solver"),
    ],
)
def test_bad_input_is_named(y, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        ts.restore(y, **options)
