"""What the built-in operators on images of one shape share."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import checks
from torchsep.core.batch import flatten_batch, per_item, take
from torchsep.core.tensors import TensorLike, as_floating
from torchsep.linalg.maps import LinearMap
from torchsep.operators.base import Bound, Operator, flattened, leading_shape


class Maps(NamedTuple):
    """An operator's functions on items in their own shape, behind one batch dimension.

    Attributes:
        closed_form: Gives `A^H inv(A A^H + ridge I) x` from `x` and a ridge that broadcasts.
        support: True at the pixels that belong to the image, if some do not.
    """

    forward: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]
    closed_form: Callable[[Tensor, Tensor], Tensor] | None = None
    support: Tensor | None = None


class ShapedOperator(Operator):
    """Checks shapes and dtypes and flattens the batch, so that a subclass defines only `_maps`.

    Attributes:
        shape: The shape of one item's sources.
        data_shape: The shape of one item's data.
    """

    _unitary = False

    def __init__(self, shape: int | Sequence[int], least_dimensions: int = 2) -> None:
        super(Operator, self).__init__()
        sizes = [shape] if isinstance(shape, int) else shape
        self.shape = self.data_shape = tuple(checks.integers("shape", sizes, least=1))
        if len(self.shape) < least_dimensions:
            raise ValueError(
                f"shape must be (height, width) or (channels, height, width), not {self.shape}"
            )
        self._item_dimensions: dict[str, int] = {}

    def forward(self, s: TensorLike) -> Tensor:
        s, tensors, batch_shape, _ = self._fit("s", s, self.shape, checked=False)
        source_dtype = self._dtypes(_promoted(s, *tensors))[0]
        if s.is_complex() and not source_dtype.is_complex:
            raise TypeError("s is complex, but the operator was made for real images")
        x = self._maps(source_dtype, *tensors).forward(s.to(source_dtype))
        return x.reshape(*batch_shape, *self.data_shape)

    def extra_repr(self) -> str:
        return f"shape={self.shape}"

    def _maps(self, dtype: torch.dtype, *tensors: Tensor) -> Maps:
        """The functions for sources of `dtype`. The tensors of `_keep` come in their order."""
        raise NotImplementedError

    def _dtypes(self, given: torch.dtype) -> tuple[torch.dtype, torch.dtype]:
        """The dtypes of the sources and of the data, in a call whose inputs promote to `given`."""
        return given, given

    def _keep(self, name: str, entries: TensorLike, item_shape: Sequence[int | None]) -> Tensor:
        """Hold a tensor that broadcasts against `(..., *item_shape)`; None allows any size."""
        tensor = self._hold(name, entries)
        sizes = zip(tensor.shape[::-1], item_shape[::-1], strict=False)
        if not tensor.numel() or any(want and have not in (1, want) for have, want in sizes):
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}, which does not fit images of shape "
                f"{self.shape}"
            )
        self._item_dimensions[name] = len(item_shape)
        return tensor

    def _bind(self, x: TensorLike, checked: bool, name: str = "x") -> Bound:
        x, tensors, batch_shape, precision = self._fit(name, x, self.data_shape, checked)
        source_dtype, data_dtype = self._dtypes(_promoted(x, *tensors))
        like = x.new_zeros(1, 1, dtype=source_dtype).expand(1, math.prod(self.shape))
        flat = self._flat_map(tuple(tensors), like)
        x = x.to(data_dtype).flatten(1)
        return Bound(flat, x, batch_shape, self.shape, precision, self.data_shape)

    def _fit(
        self, name: str, signal: TensorLike, shape: tuple[int, ...], checked: bool
    ) -> tuple[Tensor, list[Tensor], tuple[int, ...], torch.dtype]:
        """The signal and the kept tensors in one precision, each behind one batch dimension."""
        kept = {key: getattr(self, key) for key in self._item_dimensions}
        (signal, *tensors), precision = as_floating(**{name: signal}, **kept)
        checks.dimensions(name, signal)
        batches, padded = {name: leading_shape(name, signal, shape)}, []
        for (key, dimensions), tensor in zip(self._item_dimensions.items(), tensors, strict=True):
            if checked:
                checks.finite(key, tensor)
            padded.append((tensor[(None,) * (dimensions - tensor.ndim)], dimensions))
            batches[key] = tuple(padded[-1][0].shape[:-dimensions])
        batch_shape = checks.batch_shape(**batches)
        tensors = [flatten_batch(tensor, batch_shape, dimensions) for tensor, dimensions in padded]
        signal = signal.expand(*batch_shape, *shape).reshape(-1, *shape)
        return signal, tensors, batch_shape, precision

    def _flat_map(self, tensors: tuple[Tensor, ...], like: Tensor) -> LinearMap:
        forward, adjoint, closed_form, support = self._maps(like.dtype, *tensors)

        def flat_closed_form(data: Tensor, ridge: Tensor) -> Tensor:
            assert closed_form is not None
            data = data.reshape(-1, *self.data_shape)
            return closed_form(data, per_item(ridge, data)).flatten(1)

        shared = all(len(tensor) == 1 for tensor in tensors)
        return LinearMap(
            flattened(forward, self.shape),
            flattened(adjoint, self.data_shape),
            math.prod(self.data_shape),
            like,
            like.real.new_ones(1, 1) if self._unitary else None,
            closed_form=None if closed_form is None else flat_closed_form,
            select=None if shared else lambda index: self._flat_map(take(tensors, index), like),
            unitary=self._unitary,
            support=None if support is None else support.expand(-1, *self.shape).flatten(1),
        )


def _promoted(*tensors: Tensor) -> torch.dtype:
    return reduce(torch.promote_types, (tensor.dtype for tensor in tensors))


def by_parts(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A real linear map, for complex signals too."""
    return lambda x: (
        torch.complex(function(x.real), function(x.imag)) if x.is_complex() else function(x)
    )


class OrthogonalTransform(ShapedOperator):
    """Makes images from real coefficients of the same shape; its adjoint is its inverse."""

    _unitary = True

    def _synthesise(self, coefficients: Tensor) -> Tensor:
        raise NotImplementedError

    def _analyse(self, images: Tensor) -> Tensor:
        raise NotImplementedError

    def _maps(self, dtype: torch.dtype, *tensors: Tensor) -> Maps:
        analyse = by_parts(self._analyse)
        return Maps(by_parts(self._synthesise), analyse, lambda x, ridge: analyse(x) / (1 + ridge))
