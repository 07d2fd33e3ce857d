"""Blur by a known kernel."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.core import checks, safe
from torchsep.core.tensors import TensorLike
from torchsep.operators.convolution import fast_length
from torchsep.operators.shaped import Maps, ShapedOperator


class Blur(ShapedOperator):
    """Convolves each channel of an image with a kernel, as SciPy's `convolve2d` does.

    Args:
        kernel: Shape `(height, width)`, or `(channels, height, width)` for one per channel.
        shape: The shape of one sharp image.
        padding: With "circular" the image wraps around, and the data have its shape. With "valid"
            the data are smaller by the kernel's size less one, as in a real photograph, and there
            is no closed form.
    """

    kernel: Tensor

    def __init__(self, kernel: TensorLike, shape: Sequence[int], padding: str = "circular") -> None:
        super().__init__(shape)
        self.padding = checks.choice("padding", padding, ("circular", "valid"))
        held = self._keep("kernel", kernel, (*self.shape[:-2], None, None))
        checks.dimensions("kernel", held, "height", "width")
        inner = [self.shape[axis] - held.shape[axis] + 1 for axis in (-2, -1)]
        if min(inner) < 1:
            raise ValueError(
                f"the kernel, of shape {tuple(held.shape)}, is larger than the images' {self.shape}"
            )
        if padding == "valid":
            self.data_shape = (*self.shape[:-2], *inner)

    def _maps(self, dtype: torch.dtype, *tensors: Tensor) -> Maps:
        kernel, size, circular = tensors[0].to(dtype), self.shape[-2:], self.padding == "circular"
        period = size if circular else [fast_length(length) for length in size]
        taps, complex_ = kernel.shape[-2:], dtype.is_complex
        transform = torch.fft.fft2 if complex_ else torch.fft.rfft2
        invert = torch.fft.ifft2 if complex_ else torch.fft.irfft2
        padded = functional.pad(kernel, (0, period[1] - taps[1], 0, period[0] - taps[0]))
        shifts = [-((count - 1) // 2 if circular else count - 1) for count in taps]
        response = transform(padded.roll(shifts, (-2, -1)))
        conjugate, power = response.conj().resolve_conj(), safe.squared(response)

        def filtered(signal: Tensor, gains: Tensor, shape: Sequence[int]) -> Tensor:
            signal = signal.contiguous()  # the FFT of torch 2.7 refuses an expanded tensor
            return invert(transform(signal, period) * gains, period)[..., : shape[-2], : shape[-1]]

        def closed_form(x: Tensor, ridge: Tensor) -> Tensor:
            return filtered(x, conjugate / (power + ridge), size)

        return Maps(
            lambda s: filtered(s, response, self.data_shape),
            lambda x: filtered(x, conjugate, size),
            closed_form if circular else None,
        )
