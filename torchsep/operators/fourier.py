"""Samples of an image's Fourier transform, as in MRI."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsep.core import checks, safe
from torchsep.core.tensors import TensorLike, as_tensor
from torchsep.operators.shaped import Maps, ShapedOperator

_AXES = (-2, -1)


class Fourier(ShapedOperator):
    """`x = mask * fft2(s, norm="ortho")`: complex data, zero where nothing was sampled.

    Args:
        mask: True or 1 at the frequencies that were sampled. Other numbers are weights.
        shape: One image's shape; by default the mask's.
        real: The images are real. Each sample then tells its mirror image too.
        sensitivities: The coils' maps `(coils, height, width)`, which multiply the image first. The
            data then have shape `(..., coils, height, width)`, and there is no closed form.
            Pixels that no coil sees are zero in `PlugAndPlay`'s answer.
        sum_sets: The maps are `(sets, coils, height, width)`, and there is an image for each set,
            `(..., sets, height, width)`. What the coils see of them is summed.
        centred: The origin is in the middle of the mask, the data and the image, as `fftshift` puts
            it. Otherwise it is in the first entry.
    """

    mask: Tensor

    def __init__(
        self,
        mask: TensorLike,
        shape: Sequence[int] | None = None,
        *,
        real: bool = False,
        sensitivities: TensorLike | None = None,
        sum_sets: bool = False,
        centred: bool = False,
    ) -> None:
        super().__init__(as_tensor("mask", mask).shape if shape is None else shape)
        self.real, self.centred = checks.flag("real", real), checks.flag("centred", centred)
        self.sum_sets, size = checks.flag("sum_sets", sum_sets), self.shape[-2:]
        if sum_sets:
            sizes = () if sensitivities is None else as_tensor("sensitivities", sensitivities).shape
            if len(sizes) < 4:
                raise ValueError("sum_sets needs sensitivities (sets, coils, height, width)")
            self.shape = self.shape if len(self.shape) > 2 else (sizes[-4], *size)
        channels = self.shape[:-2]
        self._keep("mask", mask, (*channels[:-1], 1, *size) if sum_sets else self.shape)
        if sensitivities is not None:
            held = self._keep("sensitivities", sensitivities, (*channels, None, *size))
            checks.dimensions("sensitivities", held, "coils", "height", "width")
            self.data_shape = (*channels[: len(channels) - sum_sets], held.shape[-3], *size)

    def _dtypes(self, given: torch.dtype) -> tuple[torch.dtype, torch.dtype]:
        complex_ = torch.promote_types(given, torch.complex64)
        real = torch.float64 if complex_ == torch.complex128 else torch.float32
        return real if self.real else complex_, complex_

    def _maps(self, dtype: torch.dtype, *tensors: Tensor) -> Maps:
        mask = tensors[0]

        def spectrum(s: Tensor) -> Tensor:
            return self._shifted(torch.fft.fft2, s)

        def image(x: Tensor) -> Tensor:
            return self._shifted(torch.fft.ifft2, x)

        def kept(s: Tensor) -> Tensor:
            return s.real if self.real else s

        if len(tensors) == 2:
            mask, coils = mask if self.sum_sets else mask.unsqueeze(-3), tensors[1]

            def received(s: Tensor) -> Tensor:
                seen = coils * s.unsqueeze(-3)
                return mask * spectrum(seen.sum(-4) if self.sum_sets else seen)

            def combined(x: Tensor) -> Tensor:
                seen = image(mask.conj() * x)
                return kept(
                    (coils.conj() * (seen.unsqueeze(-4) if self.sum_sets else seen)).sum(-3)
                )

            return Maps(received, combined, support=(coils != 0).any(-3))
        power = safe.squared(mask).expand(*mask.shape[:-2], *self.shape[-2:])
        if self.real:
            shifts = [1 - size % 2 * self.centred for size in self.shape[-2:]]
            power = (power + power.flip(_AXES).roll(shifts, _AXES)) / 2
        return Maps(
            lambda s: mask * spectrum(s),
            lambda x: kept(image(mask.conj() * x)),
            lambda x, ridge: kept(image(mask.conj() / (power + ridge) * x)),
        )

    def _shifted(self, transform: Callable[..., Tensor], signal: Tensor) -> Tensor:
        if not self.centred:
            # The FFT of torch 2.7 refuses an expanded tensor.
            return transform(signal.contiguous(), norm="ortho")
        unshifted = torch.fft.ifftshift(signal, _AXES)
        return torch.fft.fftshift(transform(unshifted, norm="ortho"), _AXES)
