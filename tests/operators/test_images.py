"""The operators on images, against NumPy, SciPy, PyWavelets and their own dense matrices."""

import math

import numpy as np
import pytest
import pywt
import torch
from scipy import fft, ndimage, signal

import torchsep as ts
from benchmarks.image_problems import by_hand
from tests import deepinverse
from tests.problems import gaussian_matrix
from torchsep.operators import DCT, Blocks, Blur, Fourier, Mask, Wavelet
from torchsep.operators.convolution import fast_length
from torchsep.operators.matrix import bind

REAL, COMPLEX = torch.float64, torch.complex128


def rand(*shape, dtype=REAL):
    return torch.randn(shape, dtype=dtype)


def half(*shape):
    return torch.rand(shape) < 0.5


# How to make each operator, its images' shape and dtype, and whether it has a closed form.
OPERATORS = {
    "mask": (lambda s: Mask(half(*s[1:]), s), (3, 5, 6), REAL, True),
    "complex gains": (lambda s: Mask(rand(*s, dtype=COMPLEX)), (5, 6), COMPLEX, True),
    "circular blur": (lambda s: Blur(rand(3, 4), s), (7, 9), REAL, True),
    "complex blur": (lambda s: Blur(rand(2, 3, 2, dtype=COMPLEX), s), (2, 5, 6), COMPLEX, True),
    "valid blur": (lambda s: Blur(rand(3, 2), s, "valid"), (7, 11), REAL, False),
    "fourier": (lambda s: Fourier(half(*s)), (6, 7), COMPLEX, True),
    "real fourier": (lambda s: Fourier(half(*s) * rand(*s), real=True), (6, 7), REAL, True),
    "centred": (lambda s: Fourier(half(*s), real=True, centred=True), (6, 7), REAL, True),
    "rows": (lambda s: Fourier(half(7, 1), s, real=True, centred=True), (2, 7, 4), REAL, True),
    "coils": (
        lambda s: Fourier(half(*s), sensitivities=rand(3, *s, dtype=COMPLEX)),
        *((5, 6), COMPLEX, False),
    ),
    "blocks": (lambda s: Blocks(rand(4, 9), s), (2, 6, 9), REAL, True),
    "tall blocks": (lambda s: Blocks(rand(8, 6), s, (2, 3)), (4, 9), REAL, True),
    "complex blocks": (lambda s: Blocks(rand(4, 9, dtype=COMPLEX), s), (6, 6), COMPLEX, True),
    "overhang": (lambda s: Blocks(rand(4, 9), s), (7, 8), REAL, True),
    "within one block": (lambda s: Blocks(rand(5, 9), s), (2, 2, 2), REAL, True),
    "dct": (DCT, (2, 5, 6), REAL, True),
    "wavelet": (lambda s: Wavelet(s, "db3", 3), (9, 14), REAL, True),
    "wavelet signal": (lambda s: Wavelet(s, "sym4"), (37,), REAL, True),
    "fourier @ wavelet": (lambda s: Fourier(half(*s)) @ Wavelet(s), (8, 8), COMPLEX, True),
    "real @ dct": (lambda s: Fourier(half(*s), real=True) @ DCT(s), (5, 8), REAL, True),
    "dct @ blur": (lambda s: DCT(s) @ Blur(rand(3, 3), s), (6, 6), REAL, True),
    "mask @ blur": (lambda s: Mask(half(*s)) @ Blur(rand(3, 3), s), (6, 6), REAL, False),
    "matrix @ dct": (lambda s: ts.as_operator(rand(5, 9)) @ DCT(s), (9,), REAL, True),
}
every_operator = pytest.mark.parametrize(
    ("make", "shape", "dtype", "closed"), OPERATORS.values(), ids=OPERATORS
)


def reals(tensor):
    flat = tensor.reshape(len(tensor), -1)
    return torch.cat([flat.real, flat.imag], 1) if flat.is_complex() else flat


def real_matrix(operator, shape, dtype):
    """The map from the real numbers of an image to those of its data."""
    basis = torch.eye(math.prod(shape), dtype=dtype)
    basis = torch.cat([basis, 1j * basis]) if dtype.is_complex else basis
    return reals(operator(basis.reshape(-1, *shape))).T


@every_operator
def test_adjoint_and_ridge_solution_are_those_of_the_matrix(make, shape, dtype, closed):
    operator = make(shape)
    matrix = real_matrix(operator, shape, dtype)
    x = torch.randn_like(operator(rand(2, *shape, dtype=dtype)))
    torch.testing.assert_close(reals(operator.adjoint(x)), reals(x) @ matrix)
    gram = matrix @ matrix.T + 0.03 * torch.eye(len(matrix), dtype=REAL)
    expected = torch.linalg.solve(gram, reals(x).T).T @ matrix
    torch.testing.assert_close(reals(operator.least_squares(x, 0.03)), expected)
    torch.testing.assert_close(reals(by_hand(operator, shape).least_squares(x, 0.03)), expected)
    assert (bind(operator, x, checked=True).map.closed_form is not None) == closed


@every_operator
def test_ista_gives_what_it_gives_for_the_matrix(make, shape, dtype, closed):
    operator = make(shape)
    x = operator(rand(*shape, dtype=dtype) * (torch.rand(shape) < 0.2))
    if dtype.is_complex:
        matrix = operator(torch.eye(math.prod(shape), dtype=dtype).reshape(-1, *shape)).flatten(1).T
    else:
        matrix = real_matrix(operator, shape, dtype)
    solver = ts.ISTA(0.1, tol=1e-7, max_iter=20_000)
    expected = solver(x.flatten() if dtype.is_complex else reals(x[None])[0], matrix)
    torch.testing.assert_close(
        matrix @ solver(x, operator).flatten(), matrix @ expected, atol=1e-3, rtol=0
    )


@pytest.mark.parametrize(
    "solver", [ts.ISTA(), ts.IHT(6), ts.IRLS()], ids=lambda s: type(s).__name__
)
def test_sparse_wavelets_are_recovered_from_fourier_samples_of_each_item(solver):
    operator = Fourier(half(3, 16, 16), (16, 16), real=True) @ Wavelet((16, 16), "haar", 1)
    sources = (torch.rand(3, 256).argsort() < 6).reshape(3, 16, 16).double()
    assert (solver(operator(sources), operator) - sources).abs().max() < 0.02


def test_blur_is_scipys():
    kernel, image = rand(5, 3).numpy(), rand(11, 13).numpy()
    wrapped = ndimage.convolve(image, kernel, mode="wrap")
    np.testing.assert_allclose(Blur(kernel, image.shape)(image), wrapped)
    valid = signal.convolve2d(image, kernel[1:], "valid")
    np.testing.assert_allclose(Blur(kernel[1:], image.shape, "valid")(image), valid)


def test_fourier_is_numpys():
    mask, coils, image = half(5, 8).numpy(), rand(2, 5, 8, dtype=COMPLEX), rand(5, 8).numpy()
    np.testing.assert_allclose(Fourier(mask)(image), mask * np.fft.fft2(image, norm="ortho"))
    spectra = np.fft.fft2(np.fft.ifftshift(coils.numpy() * image, (1, 2)), norm="ortho")
    scanned = Fourier(mask, sensitivities=coils, centred=True)(image)
    np.testing.assert_allclose(scanned, mask * np.fft.fftshift(spectra, (1, 2)))


def test_blocks_are_flattened_by_rows():
    matrix, image = rand(2, 6), rand(4, 9)
    measured = Blocks(matrix, (4, 9), (2, 3))(image)
    torch.testing.assert_close(measured[1, 2], matrix @ image[2:, 6:].flatten())


def test_dct_is_scipys():
    image = rand(3, 7, 10).numpy()
    np.testing.assert_allclose(DCT((3, 7, 10))(image), fft.idctn(image, axes=(1, 2), norm="ortho"))


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", ["haar", "db4", "sym8", "coif2"])
def test_wavelets_are_pywavelets(name):
    image = rand(16, 24).numpy()
    expected, _ = pywt.coeffs_to_array(pywt.wavedec2(image, name, "periodization", 3))
    np.testing.assert_allclose(Wavelet((16, 24), name, 3).adjoint(image), expected, atol=1e-10)


def test_transforms_keep_the_precision_of_their_input():
    for operator in (DCT((6, 6)), Wavelet((6, 6)), Mask(half(6, 6)) @ Wavelet((6, 6))):
        assert operator(torch.ones(6, 6)).dtype == operator.adjoint(torch.ones(6, 6)).dtype
        assert operator(torch.ones(6, 6)).dtype == torch.float32


def test_the_ridge_solution_has_gradients_at_orthonormal_rows():
    matrix, x = torch.linalg.qr(rand(4, 2)).Q.T.requires_grad_(), rand(1, 2, 2)
    assert torch.autograd.gradcheck(lambda m: Blocks(m, (2, 4)).least_squares(x, 0.1), matrix)


def test_conjugate_gradients_say_when_they_fall_short():
    gains = torch.logspace(0, -9, 3000, dtype=REAL)
    with pytest.warns(ts.ConvergenceWarning, match="raise ridge"):
        by_hand(Mask(gains), 3000).least_squares(1 / gains, 1e-20)


def test_fast_lengths_are_scipys_even_ones():
    for least in [*range(1, 600), 547, 2049, 48_001]:
        assert fast_length(least) == 2 * fft.next_fast_len(-(-least // 2), real=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Blur(rand(9, 9), (8, 8)), "larger than"),
        (lambda: Blur(rand(9), (18, 18)), "kernel must have shape"),
        (lambda: Blur(rand(3, 3), (8,)), "shape must be"),
        (lambda: Blur(rand(3, 3), (8, 8), "same"), "padding"),
        (lambda: Blur(rand(3, 3), (8, 8))(rand(8, 9)), r"s must have shape \(\.\.\., 8, 8\)"),
        (lambda: Mask(half(4, 5), (5, 4)), "mask has shape"),
        (lambda: Mask(half(3, 4, 5), (4, 5))(rand(2, 4, 5)), "do not broadcast"),
        (lambda: Mask(rand(4) * torch.nan).least_squares(rand(4), 1), "mask contains NaN"),
        (lambda: Mask(half(4)).least_squares(rand(4), 0), "ridge"),
        (lambda: Blocks(rand(9, 5), (6, 6)), "transpose"),
        (lambda: Fourier(half(4, 4), real=True)(rand(4, 4, dtype=COMPLEX)), "real images"),
        (lambda: Fourier(half(4, 4), sensitivities=rand(4, 4)), "coils, height, width"),
        (lambda: Wavelet((8, 8), "bior2.2"), "orthogonal"),
        (lambda: Wavelet((8, 8), levels=4), "levels"),
        (lambda: (Mask(half(4, 4)) @ DCT((4, 5))).adjoint(rand(4, 4)), "do not fit"),
        (lambda: (Mask(half(3, 4, 4)) @ DCT((4, 4))).adjoint(rand(3, 4, 4)), "do not fit"),
        (lambda: DCT(4) @ gaussian_matrix(4, 4), "as_operator"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("masks", [1, 3])
def test_deepinverse_physics_and_denoisers_serve_as_they_are(masks):
    if (deepinv := deepinverse.load()) is None:
        pytest.skip(deepinverse.MISSING)
    mask, images = half(masks, 1, 20, 24).float(), torch.randn(3, 1, 20, 24).cumsum(2).cumsum(3)
    physics = deepinv.physics.Inpainting((1, 20, 24), mask)
    y, ours = physics(images), Mask(mask, (1, 20, 24))
    for solver in (ts.PlugAndPlay(annealing=0.7), ts.ISTA(0.1)):
        torch.testing.assert_close(solver(y, physics), solver(y, ours), atol=0.05, rtol=0)
    theirs = ts.PlugAndPlay(deepinv.models.MedianFilter(), max_iter=5, tol=0)
    torch.testing.assert_close(theirs(y[:, 0], Mask(mask[:, 0], (20, 24))), theirs(y, ours)[:, 0])
    with pytest.raises(TypeError, match="linear physics"):
        ts.ISTA()(y, deepinv.physics.Haze())
