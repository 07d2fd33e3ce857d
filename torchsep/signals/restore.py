"""`restore`, which takes an image as an instrument gave it."""

import warnings

from torch import Tensor

from torchsep.core import checks, tensors
from torchsep.core.tensors import TensorLike, as_floating
from torchsep.imaging.plug_and_play import PlugAndPlay
from torchsep.operators import Operator
from torchsep.operators.matrix import as_operator
from torchsep.signals.images.camera import Camera
from torchsep.signals.images.restoration import Wishes, through_camera, through_operator


def restore(
    y: TensorLike,
    op: TensorLike | Operator | None = None,
    *,
    psf: TensorLike | None = None,
    noise_std: float | Tensor | None = None,
    nonnegative: bool | None = None,
    solver: PlugAndPlay | None = None,
) -> Tensor:
    """Denoise or deblur an image or stack, or recover one through any linear operator.

    It measures the noise, also where that grows with the brightness. It leaves out NaN, hot and
    clipped pixels and padded borders, checks the answer against the data, and warns of each repair.
    No gradients pass through; for those, use `PlugAndPlay` itself.

    Args:
        y: The data of `op`. Without one, images `(..., height, width)`, with up to four colours
            just before or after those axes; or for a 3-D `psf`, `(..., depth, height, width)`.
        op: An `Operator`, a linear physics of DeepInverse, or a matrix. It is taken as exact.
        psf: A point spread function of 2 or 3 dimensions, with its centre at `n // 2` on each
            axis. It is scaled to a sum of 1, and may be slightly wrong. Nothing wraps around.
        noise_std: The level of white noise, in the units of `y`; by default it is measured.
        nonnegative: Keep the image at or above 0. By default it is, if the data look like light.
        solver: A `PlugAndPlay`, as from `training.finetune`. By default it is "image-general-2";
            but "image-general" for blurred counts, and the classical solver for stacks, for bright
            stars and for a few scattered pixels.

    Returns:
        The images of `op`; without one, in the shape and the units of `y`.
    """
    if op is not None and psf is not None:
        raise ValueError("give op or psf, not both")
    if not isinstance(solver, PlugAndPlay | None):
        raise TypeError(f"solver must be a ts.PlugAndPlay, not {type(solver).__name__}")
    nonnegative = None if nonnegative is None else checks.flag("nonnegative", nonnegative)
    (data,), precision = as_floating(y=y)
    wishes = Wishes(noise_std, nonnegative, solver)
    if op is not None:
        found = through_operator(data.detach(), as_operator(op), wishes)
        images = found.images
    else:
        camera = Camera() if psf is None else Camera.of(_like(psf, data))
        found = through_camera(camera.items(data.detach()), camera, _per_item(wishes))
        images = camera.as_given(found.images, data.shape)
    for message in found.warnings:
        warnings.warn(message, stacklevel=2)
    return tensors.restore(images, precision)


def _like(psf: TensorLike, y: Tensor) -> Tensor:
    (kernel,), _ = as_floating(psf=psf)
    return kernel.detach() if kernel.is_complex() else kernel.detach().to(y.device, y.real.dtype)


def _per_item(wishes: Wishes) -> Wishes:
    """A camera's items have one batch dimension."""
    if isinstance(wishes.noise_std, float | int | None):
        return wishes
    return wishes._replace(noise_std=tensors.as_tensor("noise_std", wishes.noise_std).flatten())
