"""The measures as torchmetrics `Metric`s, which accumulate over batches and over processes."""

from typing import Any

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

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        for name in ("total", "weight"):
            self.add_state(name, torch.tensor(0.0), dist_reduce_fx="sum")

    def _add(self, total: Tensor, weight: Tensor | int) -> None:
        self.total, self.weight = self.total + total, self.weight + weight

    def _add_each(self, values: Tensor) -> None:
        self._add(values.sum(), values.numel())

    def compute(self) -> Tensor:
        return self.total / self.weight


class NMSE(_Ratio):
    """The energy of all errors over that of all targets, in dB; takes `(estimate, target)`."""

    higher_is_better = False

    def update(self, estimate: Tensor, target: Tensor) -> None:
        estimate, target = functions.same_shape(estimate, target)
        self._add(safe.squared(estimate - target).sum(), safe.squared(target).sum())

    def compute(self) -> Tensor:
        return functions.decibels(self.total, self.weight)


class SNR(_Ratio):
    """The mean of `snr` over the items whose target is not all zero, in dB."""

    higher_is_better = True

    def update(self, estimate: Tensor, target: Tensor) -> None:
        estimate, target = functions.same_shape(estimate, target)
        counted = (target != 0).any(-1)
        self._add((functions.snr(estimate, target) * counted).sum(), counted.sum())


class SupportF1(_Ratio):
    """The mean of `support_f1` over the items."""

    higher_is_better = True
    is_differentiable = False

    def __init__(self, threshold: float = 0.01, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.threshold = threshold

    def update(self, estimate: Tensor, target: Tensor) -> None:
        self._add_each(functions.support_f1(estimate, target, self.threshold))


class SISDR(_Ratio):
    """The mean of the permutation-matched `si_sdr` over all sources, in dB."""

    higher_is_better = True

    def __init__(self, zero_mean: bool = True, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.zero_mean = zero_mean

    def update(self, estimate: Tensor, target: Tensor) -> None:
        self._add_each(functions.si_sdr(estimate, target, self.zero_mean))


class AmariDistance(_Ratio):
    """The mean of `amari_distance` over the items. Update with `(unmixing, mixing)`."""

    higher_is_better = False

    def update(self, unmixing: Tensor, mixing: Tensor) -> None:
        self._add_each(functions.amari_distance(unmixing, mixing))


class InterferenceRatio(_Ratio):
    """The mean of `interference_ratio` over the items, in dB. Update with `(unmixing, mixing)`."""

    higher_is_better = False

    def update(self, unmixing: Tensor, mixing: Tensor) -> None:
        self._add_each(functions.interference_ratio(unmixing, mixing))
