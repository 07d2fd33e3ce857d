"""The measures as torchmetrics `Metric`s, which accumulate over batches and over processes."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torchmetrics import Metric

from torchsep.core import safe
from torchsep.metrics import functions


class _Ratio(Metric):
    """The quotient of two running sums."""

    full_state_update = False
    is_differentiable = True
    total: Tensor
    weight: Tensor
    _reduction: ClassVar[Any] = "sum"

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        for name in ("total", "weight"):
            self.add_state(name, torch.tensor(0.0), dist_reduce_fx=self._reduction)

    def _add(self, total: Tensor, weight: Tensor | int) -> None:
        self.total, self.weight = self.total + total, self.weight + weight

    def _add_each(self, values: Tensor) -> None:
        self._add(values.sum(), values.numel())

    def compute(self) -> Tensor:
        return self.total / self.weight

    def plot(self, val: Tensor | Sequence[Tensor] | None = None, ax: Any = None) -> Any:
        """Draw a value or a sequence of them, by default the present one, as torchmetrics does."""
        return self._plot(val, ax)


class _OfSignals(_Ratio):
    def update(
        self,
        estimate: Tensor | None = None,
        target: Tensor | None = None,
        *,
        preds: Tensor | None = None,
    ) -> None:
        """Add a batch. `preds` is torchmetrics' name for the `estimate`."""
        self._compare(_one_of(estimate=estimate, preds=preds), _one_of(target=target))

    def _compare(self, estimate: Tensor, target: Tensor) -> None:
        raise NotImplementedError


class _OfMatrices(_Ratio):
    higher_is_better = False
    _measure: ClassVar[Callable[[Tensor, Tensor], Tensor]]

    def update(
        self,
        unmixing: Tensor | None = None,
        mixing: Tensor | None = None,
        *,
        preds: Tensor | None = None,
        target: Tensor | None = None,
    ) -> None:
        """Add a batch. `preds` and `target` are torchmetrics' names for the two matrices."""
        pair = _one_of(unmixing=unmixing, preds=preds), _one_of(mixing=mixing, target=target)
        self._add_each(type(self)._measure(*pair))


def _one_of(**named: Tensor | None) -> Tensor:
    given = [value for value in named.values() if value is not None]
    if len(given) != 1:
        raise TypeError(f"update needs {' or '.join(named)}, once")
    return given[0]


def _length(values: Tensor, dim: int = 0) -> Tensor:
    """The Euclidean length along a dimension, which neither overflows nor underflows."""
    return safe.rms(values, dim).squeeze(dim) * values.shape[dim] ** 0.5 * (values != 0).any(dim)


class NMSE(_OfSignals):
    """The energy of all errors over that of all targets, in dB; takes `(estimate, target)`."""

    higher_is_better = False
    # The states are lengths, not energies, which float32 holds for data of any size.
    _reduction = staticmethod(_length)

    def _compare(self, estimate: Tensor, target: Tensor) -> None:
        estimate, target = functions.same_shape(estimate, target)
        self.total, self.weight = (
            _length(torch.stack([before, _length(added.flatten())]))
            for before, added in ((self.total, estimate - target), (self.weight, target))
        )

    def compute(self) -> Tensor:
        unit = safe.power_of_two(torch.maximum(self.total, self.weight))
        return functions.decibels((self.total / unit).square(), (self.weight / unit).square())


class SNR(_OfSignals):
    """The mean of `snr` over the items whose target is not all zero, in dB."""

    higher_is_better = True

    def _compare(self, estimate: Tensor, target: Tensor) -> None:
        estimate, target = functions.same_shape(estimate, target)
        counted = (target != 0).any(-1)
        self._add((functions.snr(estimate, target) * counted).sum(), counted.sum())


class SupportF1(_OfSignals):
    """The mean of `support_f1` over the items."""

    higher_is_better = True
    is_differentiable = False

    def __init__(self, threshold: float = 0.01, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.threshold = threshold

    def _compare(self, estimate: Tensor, target: Tensor) -> None:
        self._add_each(functions.support_f1(estimate, target, self.threshold))


class SISDR(_OfSignals):
    """The mean of `si_sdr` over all sources, in dB.

    It permutes the second-last dimension to match estimates with targets, where torchmetrics' own
    SI-SDR sees a batch. `permute=False` turns that off.
    """

    higher_is_better = True

    def __init__(self, zero_mean: bool = True, *, permute: bool = True, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.zero_mean, self.permute = zero_mean, permute

    def _compare(self, estimate: Tensor, target: Tensor) -> None:
        self._add_each(functions.si_sdr(estimate, target, self.zero_mean, permute=self.permute))


class AmariDistance(_OfMatrices):
    """The mean of `amari_distance` over the items. Update with `(unmixing, mixing)`."""

    _measure = functions.amari_distance


class InterferenceRatio(_OfMatrices):
    """The mean of `interference_ratio` over the items, in dB. Update with `(unmixing, mixing)`."""

    _measure = functions.interference_ratio
