"""Blur by a known kernel."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.core import checks, safe
from torchsep.core.tensors import TensorLike, has_colours_last
from torchsep.operators.convolution import fast_length
from torchsep.operators.shaped import Maps, ShapedOperator


class Blur(ShapedOperator):
    """Convolves each channel of an image with a kernel, as SciPy's `convolve2d` does.

    Args:
        kernel: Shape `(height, width)`, or `(channels, height, width)` for one per channel.
        shape: The shape of one sharp image. Its colours may come first or last.
        padding: With "circular" the image wraps around, and the data have its shape. With "valid"
            the data are smaller by the kernel's size less one, as in a real photograph, and there
            is no closed form.
        volume: The kernel and the image are `(depth, height, width)`, and the blur crosses slices.
    """

    kernel: Tensor

    def __init__(
        self,
        kernel: TensorLike,
        shape: Sequence[int],
        padding: str = "circular",
        *,
        volume: bool = False,
    ) -> None:
        super().__init__(shape)
        self.padding = checks.choice("padding", padding, ("circular", "valid"))
        self.volume = checks.flag("volume", volume)
        names = ("depth", "height", "width")[not volume :]
        if len(self.shape) < len(names):
            raise ValueError(f"a volume's shape must be (depth, height, width), not {self.shape}")
        self._colours_last = not volume and has_colours_last(self.shape)
        # The blurred axes, counted from the end.
        self._axes = [axis - self._colours_last for axis in range(-len(names), 0)]
        channels = self.shape[-1:] if self._colours_last else self.shape[: -len(names)]
        held = self._keep("kernel", kernel, (*channels, *[None] * len(names)))
        checks.dimensions("kernel", held, *names)
        inner = list(self.shape)
        for axis, count in zip(self._axes, held.shape[-len(names) :], strict=True):
            inner[axis] -= count - 1
        if min(inner) < 1:
            raise ValueError(
                f"the kernel, of shape {tuple(held.shape)}, is larger than the images' {self.shape}"
            )
        if padding == "valid":
            self.data_shape = tuple(inner)

    def _maps(self, dtype: torch.dtype, *tensors: Tensor) -> Maps:
        kernel, axes, circular = tensors[0].to(dtype), self._axes, self.padding == "circular"
        period = [self.shape[axis] if circular else fast_length(self.shape[axis]) for axis in axes]
        taps, complex_ = kernel.shape[-len(axes) :], dtype.is_complex
        transform = torch.fft.fftn if complex_ else torch.fft.rfftn
        invert = torch.fft.ifftn if complex_ else torch.fft.irfftn
        room = [(0, length - count) for length, count in zip(period, taps, strict=True)]
        padded = functional.pad(kernel, sum(room[::-1], ()))
        padded = padded.movedim(1, -1) if self._colours_last else padded
        shifts = [-((count - 1) // 2 if circular else count - 1) for count in taps]
        response = transform(padded.roll(shifts, axes), dim=axes)
        conjugate, power = response.conj().resolve_conj(), safe.squared(response)

        def filtered(signal: Tensor, gains: Tensor, shape: Sequence[int]) -> Tensor:
            signal = signal.contiguous()  # the FFT of torch 2.7 refuses an expanded tensor
            whole = invert(transform(signal, period, axes) * gains, period, axes)
            return whole[(..., *map(slice, shape[axes[0] :]))]

        def closed_form(x: Tensor, ridge: Tensor) -> Tensor:
            return filtered(x, conjugate / (power + ridge), self.shape)

        return Maps(
            lambda s: filtered(s, response, self.data_shape),
            lambda x: filtered(x, conjugate, self.shape),
            closed_form if circular else None,
        )
