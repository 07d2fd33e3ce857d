"""Convolution dictionaries in one and two dimensions."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.core import checks, safe
from torchsep.core.tensors import TensorLike, as_floating
from torchsep.linalg import factor
from torchsep.linalg.maps import LinearMap
from torchsep.operators.base import Bound, Operator, flattened

# Direct convolution needs time, and in float64 memory, in proportion to the number of taps.
_DIRECT_TAPS = 128
# Frequencies per tap at which the gain is sought.
_OVERSAMPLING = 8


class Convolution(Operator):
    """A dictionary of shifted kernels: `x[c] = sum_a kernels[c, a] * s[a]`, of the same size.

    Sources have shape `(..., atoms, time)` or `(..., atoms, height, width)`, and data the same
    with `channels` for `atoms`. The convolution is SciPy's `convolve(mode="same")`.

    Args:
        kernels: Shape `(channels, atoms, taps)` or `(channels, atoms, height, width)`. A single
            blur kernel is `kernel[None, None]`.
        padding: What lies beyond the edges: "zeros", or "circular" for the other side.
    """

    kernels: Tensor

    def __init__(self, kernels: TensorLike, padding: str = "zeros") -> None:
        super(Operator, self).__init__()
        self.padding = checks.choice("padding", padding, ("zeros", "circular"))
        held = self._hold("kernels", kernels)
        if held.ndim not in (3, 4) or held.numel() == 0:
            raise ValueError(
                "kernels must have shape (channels, atoms, taps) or (channels, atoms, height, "
                f"width), not {tuple(held.shape)}; a single kernel is kernel[None, None]"
            )

    def forward(self, s: TensorLike) -> Tensor:
        (s, kernels), _ = as_floating(s=s, kernels=self.kernels)
        filters = _Filters("s", s, kernels, 1, self.padding)
        x = filters.synthesise(s.to(filters.dtype).reshape(-1, *filters.source_shape))
        return x.reshape(*filters.batch_shape, *filters.data_shape)

    def _bind(self, x: TensorLike, checked: bool, name: str = "x") -> Bound:
        (x, kernels), precision = as_floating(**{name: x}, kernels=self.kernels)
        filters = _Filters(name, x, kernels, 0, self.padding)
        if checked:
            checks.finite("kernels", kernels)
        positions = math.prod(filters.size)
        atom_norms = safe.sqrt(safe.squared(kernels).transpose(0, 1).flatten(1).sum(1))
        norms = atom_norms[:, None].expand(-1, positions).reshape(1, -1)
        flat = LinearMap(
            flattened(filters.synthesise, filters.source_shape),
            flattened(filters.analyse, filters.data_shape),
            kernels.shape[0] * positions,
            norms.detach().to(filters.dtype),
            norms,
            filters.squared_norm,
        )
        x = x.to(filters.dtype).reshape(-1, flat.rows)
        return Bound(
            flat, x, filters.batch_shape, filters.source_shape, precision, filters.data_shape
        )


def fast_length(least: int) -> int:
    """The first even length from `least` on with no prime factor above 5, for a quick FFT."""
    # SciPy's next_fast_len would break a compiled graph.
    odd = [3**threes * 5**fives for threes in range(6) for fives in range(4)]
    return min(part * 2 ** max(1, ((least - 1) // part).bit_length()) for part in odd)


class _Filters:
    """The kernels at one signal size, applied directly or by FFT."""

    def __init__(self, name: str, signal: Tensor, kernels: Tensor, axis: int, padding: str) -> None:
        taps = kernels.shape[2:]
        words = [
            "channels" if axis == 0 else "atoms",
            *(["time"], ["height", "width"])[len(taps) - 1],
        ]
        checks.dimensions(name, signal, *words)
        if signal.shape[-len(words)] != kernels.shape[axis]:
            raise ValueError(
                f"{name} must have shape (..., {', '.join(words)}) with the kernels' "
                f"{kernels.shape[axis]} {words[0]}, not {tuple(signal.shape)}"
            )
        self.batch_shape = tuple(signal.shape[: -len(words)])
        self.size = tuple(signal.shape[-len(taps) :])
        self.data_shape, self.source_shape = ((count, *self.size) for count in kernels.shape[:2])
        self.dtype = torch.promote_types(signal.dtype, kernels.dtype)
        self.kernels = kernels.to(self.dtype)
        self.centre = [(count - 1) // 2 for count in taps]
        self.axes = tuple(range(-len(taps), 0))
        self.response = None
        if padding == "circular":
            if any(count > length for count, length in zip(taps, self.size, strict=True)):
                raise ValueError(f"{name} is smaller than the kernels, which would wrap around")
            self.period = self.span = self.size
        else:
            self.span = tuple(n + count for n, count in zip(self.size, taps, strict=True))
            self.period = tuple(fast_length(length) for length in self.span)
        if padding == "circular" or math.prod(taps) > _DIRECT_TAPS or self.dtype.is_complex:
            widths = [w for a in self.axes[::-1] for w in (0, self.period[a] - taps[a])]
            centred = functional.pad(self.kernels, widths).roll(
                [-c for c in self.centre], self.axes
            )
            self.response = self._transform(centred)

    def synthesise(self, sources: Tensor) -> Tensor:
        if self.response is not None:
            return self._filter(sources, self.response)
        convolve = (functional.conv_transpose1d, functional.conv_transpose2d)[len(self.size) - 1]
        return self._crop(convolve(sources, self.kernels.transpose(0, 1)), self.centre)

    def analyse(self, data: Tensor) -> Tensor:
        if self.response is not None:
            return self._filter(data, self.response.transpose(0, 1).conj())
        taps, centre = self.kernels.shape, self.centre
        widths = [w for a in self.axes[::-1] for w in (centre[a], taps[a] - 1 - centre[a])]
        correlate = (functional.conv1d, functional.conv2d)[len(self.size) - 1]
        return correlate(functional.pad(data, widths), self.kernels.transpose(0, 1))

    def squared_norm(self, divisors: Tensor) -> Tensor:
        """The peak gain over frequency, with the columns divided by `(1, atoms * positions)`."""
        least = divisors.reshape(self.kernels.shape[1], -1).amin(1)
        kernels = self.kernels / least.reshape(-1, *[1] * len(self.axes))
        grid = [min(self.span[axis], _OVERSAMPLING * kernels.shape[axis]) for axis in self.axes]
        response = torch.fft.fftn(kernels, grid, self.axes).flatten(2).permute(2, 0, 1)
        wide = response if response.shape[1] <= response.shape[2] else response.mH
        return factor.eigenvalue_bound(wide @ wide.mH).amax(0, keepdim=True)

    def _transform(self, signal: Tensor) -> Tensor:
        transform = torch.fft.fftn if self.dtype.is_complex else torch.fft.rfftn
        return transform(signal, self.period, self.axes)

    def _filter(self, signal: Tensor, response: Tensor) -> Tensor:
        invert = torch.fft.ifftn if self.dtype.is_complex else torch.fft.irfftn
        spectrum = (self._transform(signal)[:, None] * response).sum(2)
        return self._crop(invert(spectrum, self.period, self.axes), [0] * len(self.size))

    def _crop(self, signal: Tensor, starts: list[int]) -> Tensor:
        for axis in self.axes:
            signal = signal.narrow(axis, starts[axis], self.size[axis])
        return signal
