"""Radon, coil maps, sets of maps, and the blur of volumes and of colours that come last."""

import pickle

import numpy as np
import pytest
import torch
from scipy import signal
from skimage import transform

import torchsep as ts
from torchsep.operators import Blur, Fourier, Radon, coil_maps

DEGREES = np.array([0, 17.0, 90, 133, 260])


def assert_adjoint(op, s):
    x = torch.randn_like(op(s))
    torch.testing.assert_close((op(s).conj() * x).sum(), (s.conj() * op.adjoint(x)).sum())


@pytest.mark.filterwarnings("ignore:Radon transform")
@pytest.mark.parametrize("shape", [(16, 16), (15, 15), (15, 20), (19, 14)])
def test_radon_is_scikit_images_and_has_an_exact_adjoint(shape):
    images, op = torch.rand(2, *shape).double(), Radon(DEGREES, shape)
    np.testing.assert_allclose(
        op(images)[1], transform.radon(images[1].numpy(), DEGREES).T, atol=1e-12
    )
    assert_adjoint(op, images)
    assert_adjoint(op, torch.randn(shape, dtype=torch.complex128))
    torch.testing.assert_close(op(images.float()), op(images).float())
    torch.testing.assert_close(pickle.loads(pickle.dumps(op))(images), op(images))


def test_radon_has_derivatives_of_every_kind():
    op, image = Radon(DEGREES, (5, 5)), torch.rand(5, 5).double().requires_grad_()
    assert torch.autograd.gradcheck(op, image, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda s: op(s).square(), image)
    torch.testing.assert_close(torch.func.jacrev(op)(image), torch.func.jacfwd(op)(image))


def test_radons_axis_moves_the_sinogram():
    image = torch.nn.functional.pad(torch.rand(6, 6), [7] * 4)
    moved, centred = (Radon(DEGREES, (20, 20), axis=axis)(image) for axis in (12, None))
    torch.testing.assert_close(moved, centred.roll(2, -1))


@pytest.mark.parametrize(
    "degrees", [[], [[0.0]], [float("nan")], torch.ones(2, requires_grad=True)]
)
def test_bad_angles_are_named(degrees):
    with pytest.raises(ValueError, match="degrees"):
        Radon(degrees, (8, 8))


def head(height=48, width=45):
    """An oval with a texture and a smooth phase, the maps of six coils, and their k-space."""
    down, across = torch.linspace(-1, 1, height)[:, None], torch.linspace(-1, 1, width)
    image = (down**2 + across**2 < 0.5) * (1 + torch.rand(height, width)) * (1j * down).exp()
    offsets = down + 1j * across - 1.5 * (1j * torch.arange(6.0)).exp()[:, None, None]
    maps = 1 / offsets / (1 / offsets).norm(dim=0)
    return image, maps, Fourier(torch.ones(height, width), sensitivities=maps, centred=True)(image)


def test_coil_maps_are_the_true_ones_and_zero_outside():
    image, maps, kspace = head()
    lines = (torch.arange(48) % 3 == 0) | ((torch.arange(48) - 24).abs() < 9)
    found = coil_maps(1e-9 * kspace * lines[:, None])
    assert (found.conj() * maps).sum(0).abs()[image != 0].min() > 0.995
    assert not found[:, 0, 0].any()
    combined = (found.conj() * maps).sum(0)
    assert (combined.diff(dim=0).abs()[(image != 0)[1:]]).max() < 0.3  # a smooth phase
    torch.testing.assert_close(
        coil_maps(torch.stack([kspace, 2 * kspace]))[1], coil_maps(kspace), atol=1e-2, rtol=0
    )


@pytest.mark.slow
def test_coil_maps_are_sigpys():
    from sigpy.mri.app import EspiritCalib

    image, _, kspace = head(48, 48)
    theirs = torch.tensor(EspiritCalib(kspace.numpy(), show_pbar=False).run())
    assert (coil_maps(kspace).conj() * theirs).sum(0).abs()[image != 0].min() > 0.999


def test_two_sets_explain_an_object_that_folds_over():
    kspace = head(96, 48)[2][:, ::2]

    def misfit(sets):
        maps = coil_maps(kspace, sets)
        op = Fourier(torch.ones(48, 48), sensitivities=maps, sum_sets=sets > 1, centred=True)
        assert op.shape == (2, 48, 48)[sets == 1 :]
        assert_adjoint(op, torch.randn(3, *op.shape, dtype=torch.complex64) / 30)
        return (op(op.adjoint(kspace)) - kspace).norm() / kspace.norm()

    assert misfit(2) < min(0.03, misfit(1) / 3)


@pytest.mark.parametrize("solver", [ts.PlugAndPlay(annealing=0.5), "image-general"])
def test_pixels_that_no_coil_sees_are_zero(solver):
    kspace = head()[2]
    op = Fourier(torch.ones(48, 45), sensitivities=coil_maps(kspace), centred=True)
    solver = ts.pretrained(solver) if isinstance(solver, str) else solver
    found = solver.solve(kspace, op, 0.01).value
    assert torch.equal(found != 0, op.sensitivities.any(0))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda k: k.real, "complex"),
        (lambda k: k[0], "coils, height, width"),
        (lambda k: k.movedim(0, -1), "coils, height, width"),
        (lambda k: torch.fft.ifftshift(k, (1, 2)), "centred"),
        (lambda k: k * (torch.arange(45) % 2 == 0), "fully sampled"),
        (lambda k: k * torch.nan, "NaN"),
    ],
)
def test_bad_kspace_is_named(change, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        coil_maps(change(head()[2]))


def test_sum_sets_needs_sets():
    with pytest.raises(ValueError, match="sum_sets"):
        Fourier(torch.ones(8, 8), sensitivities=torch.ones(3, 8, 8), sum_sets=True)


def test_a_volume_is_blurred_as_by_scipy():
    stack, kernel = torch.rand(7, 9, 8).double(), torch.rand(3, 2, 5).double()
    op = Blur(kernel, stack.shape, "valid", volume=True)
    np.testing.assert_allclose(op(stack), signal.convolve(stack, kernel, "valid"))
    assert_adjoint(op, stack)
    circular = Blur(kernel, stack.shape, volume=True)
    torch.testing.assert_close(circular(stack)[1:-1, 1:, 2:-2], op(stack))
    torch.testing.assert_close(
        circular.least_squares(circular(stack), 1e-14), stack, atol=1e-5, rtol=0
    )


@pytest.mark.parametrize("padding", ["circular", "valid"])
@pytest.mark.parametrize("taps", [(3, 3), (5, 4), (3, 2, 5)])
def test_colours_are_not_blurred_together_when_they_come_last(padding, taps):
    image, kernel = torch.rand(2, 3, 10, 12).double(), torch.rand(taps).double()
    first, last = Blur(kernel, (3, 10, 12), padding), Blur(kernel, (10, 12, 3), padding)
    torch.testing.assert_close(last(image.movedim(1, -1)), first(image).movedim(1, -1))
    assert_adjoint(last, image.movedim(1, -1))
