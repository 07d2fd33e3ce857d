"""The measures as functions. None depends on the data's units, and all but F1 have gradients."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from torch import Tensor

from torchsep.core import checks, safe
from torchsep.core.precision import full_precision
from torchsep.core.tensors import TensorLike, as_floating, epsilon


def _also_preds(measure: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Let the estimate go by torchmetrics' name too."""

    @functools.wraps(measure)
    def either(*args: Any, **kwargs: Any) -> Tensor:
        return (
            measure(kwargs.pop("preds"), *args, **kwargs)
            if "preds" in kwargs
            else measure(*args, **kwargs)
        )

    return either


@_also_preds
def nmse(estimate: TensorLike, target: TensorLike) -> Tensor:
    """`sum |estimate - target|^2 / sum |target|^2` over all entries, in dB; a scalar."""
    estimate, target = same_shape(estimate, target)
    return -snr(estimate.flatten(), target.flatten())


@_also_preds
def snr(estimate: TensorLike, target: TensorLike) -> Tensor:
    """`|target|^2 / |estimate - target|^2` over the last dimension, in dB; shape `(...)`."""
    estimate, target = same_shape(estimate, target)
    unit = safe.rms(target.detach())
    return decibels(safe.energy(target / unit), safe.energy((estimate - target) / unit))[..., 0]


@_also_preds
def support_f1(estimate: TensorLike, target: TensorLike, threshold: float = 0.01) -> Tensor:
    """The F1 score of the active entries along the last dimension; shape `(...)`.

    An entry of either counts as active above `threshold` times the target's largest magnitude.
    """
    estimate, target = same_shape(estimate, target)
    level = checks.number("threshold", threshold, least=0) * target.abs().amax(-1, keepdim=True)
    found, true = estimate.abs() > level, target.abs() > level
    total = (found.sum(-1) + true.sum(-1)).to(level.dtype)
    return safe.divide(2 * (found & true).sum(-1), total, fallback=1.0)


@_also_preds
def si_sdr(
    estimate: TensorLike, target: TensorLike, zero_mean: bool = True, *, permute: bool = True
) -> Tensor:
    """The scale-invariant signal-to-distortion ratio of each target, in dB; `(..., sources)`.

    **The second-last dimension holds sources, and is permuted**: each target gets its own estimate,
    in the assignment with the highest mean ratio. torchmetrics' SI-SDR takes that dimension as the
    batch. For a batch of single signals `(batch, time)`, pass `permute=False`.

    A silent estimate gets the lowest score that the dtype resolves.

    Args:
        estimate: Shape `(..., components, time)`, with at least as many components as sources.
        target: Shape `(..., sources, time)`.
        zero_mean: Ignore the signals' means.
        permute: Without it, each estimate is compared with the target in its own place. Both then
            have the same shape `(..., time)`, and the result `(...)`.
    """
    if not checks.flag("permute", permute):
        estimate, target = same_shape(estimate, target)
        return si_sdr(estimate[..., None, :], target[..., None, :], zero_mean)[..., 0]
    (estimate, target), _ = as_floating(estimate=estimate, target=target)
    checks.dimensions("estimate", estimate, "components", "time")
    checks.dimensions("target", target, "sources", "time")
    if estimate.shape[-1] != target.shape[-1] or estimate.shape[-2] < target.shape[-2]:
        raise ValueError(
            f"estimate has shape {tuple(estimate.shape)} and target {tuple(target.shape)}; they "
            "must be equally long, with an estimate for every target"
        )
    batch = checks.batch_shape(estimate=estimate.shape[:-2], target=target.shape[:-2])
    dtype = torch.promote_types(estimate.dtype, target.dtype)
    signals = [s - s.mean(-1, keepdim=True) if zero_mean else s for s in (estimate, target)]
    estimate, target = ((s / safe.rms(s)).to(dtype).expand(*batch, -1, -1) for s in signals)
    with torch.no_grad(), full_precision(target.device):
        fits = safe.squared(target @ estimate.mH / target.shape[-1])
        order = _best_assignment(decibels(fits, 1 - fits))
    estimate = estimate.take_along_dim(order[..., None], -2)
    wanted = (estimate * target.conj()).mean(-1, keepdim=True) * target
    distortion = safe.energy(estimate - wanted)
    silent = safe.energy(estimate) == 0
    return decibels(safe.energy(wanted), distortion + silent)[..., 0]


def amari_distance(unmixing: TensorLike, mixing: TensorLike) -> Tensor:
    """How far `unmixing @ mixing` is from a scaled permutation, from 0 to 1; shape `(...)`."""
    gains = _gains(unmixing, mixing).abs()
    rows, columns = (leakage(g).mean(-1) / max(g.shape[-1] - 1, 1) for g in (gains, gains.mT))
    return (rows + columns) / 2


def interference_ratio(unmixing: TensorLike, mixing: TensorLike) -> Tensor:
    """The power of the other sources in an output over that of its own, in dB; shape `(...)`.

    It is the mean over the outputs, for sources of equal power. `unmixing` has shape
    `(..., components, channels)` and `mixing` `(..., channels, sources)`.
    """
    gains = _gains(unmixing, mixing)
    ratio = leakage(safe.squared(gains / safe.rms(gains.detach()))).mean(-1)
    return decibels(ratio, torch.ones_like(ratio))


def leakage(gains: Tensor) -> Tensor:
    """The sum of each row's entries but the largest, over the largest; a zero row is all leak."""
    largest, where = gains.max(-1, keepdim=True)
    others = gains.scatter(-1, where, 0.0).sum(-1)
    return safe.divide(others, largest[..., 0], fallback=gains.shape[-1] - 1.0)


def decibels(power: Tensor, reference: Tensor) -> Tensor:
    """`10 log10(power / reference)`, held within what the dtype resolves."""
    least = epsilon(power) ** 2 * torch.maximum(power, reference).detach()
    least = least.clamp(min=torch.finfo(power.dtype).tiny)
    return 10 * (power.clamp(min=least).log10() - reference.clamp(min=least).log10())


def same_shape(estimate: TensorLike, target: TensorLike) -> list[Tensor]:
    pair, _ = as_floating(estimate=estimate, target=target)
    checks.dimensions("target", pair[1], "m")
    if pair[0].shape != pair[1].shape:
        raise ValueError(
            f"estimate has shape {tuple(pair[0].shape)}, but target {tuple(pair[1].shape)}"
        )
    return pair


def _gains(unmixing: TensorLike, mixing: TensorLike) -> Tensor:
    (unmixing, mixing), _ = as_floating(unmixing=unmixing, mixing=mixing)
    checks.dimensions("unmixing", unmixing, "components", "channels")
    checks.dimensions("mixing", mixing, "channels", "sources")
    if unmixing.shape[-1] != mixing.shape[-2]:
        raise ValueError(
            f"unmixing takes {unmixing.shape[-1]} channels, but mixing gives {mixing.shape[-2]}"
        )
    dtype = torch.promote_types(unmixing.dtype, mixing.dtype)
    with full_precision(mixing.device):
        return unmixing.to(dtype) @ mixing.to(dtype)


def _best_assignment(scores: Tensor) -> Tensor:
    """The column of each row that maximises the sum of `(..., rows, columns)` scores."""
    rows, columns = scores.shape[-2:]
    flat = scores.nan_to_num().cpu().double().numpy().reshape(-1, rows, columns)
    # One matching of a block-diagonal graph serves the whole batch; a zero would be no edge.
    item, row, column = np.indices(flat.shape).reshape(3, -1)
    costs = np.rint(1000 * (flat.max() - flat.ravel())) + 1
    graph = csr_array((costs, (item * rows + row, item * columns + column)))
    matched = min_weight_full_bipartite_matching(graph)[1] % columns
    return torch.as_tensor(matched, device=scores.device).long().reshape(scores.shape[:-1])
