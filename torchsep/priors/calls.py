"""Calling any module as a prior: in the data's dtype, in the sources' shape, and checked."""

import inspect
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchsep.core import safe
from torchsep.core.batch import per_item
from torchsep.core.devices import has_values
from torchsep.core.precision import learned_layers
from torchsep.core.schedule import layer_prior
from torchsep.core.tensors import epsilon, real_dtype
from torchsep.linalg.maps import probe

# The length of the difference that estimates a divergence, in standard deviations of the noise.
_NUDGE = 0.1
# A solver's advice, where only its prior can make it diverge.
UNSTABLE = (
    "the prior made the iteration blow up; one layer of a trained network is no denoiser by "
    "itself, and a learned denoiser may need spectral_norm"
)


def is_plain(prior: nn.Module | None, kind: type[nn.Module]) -> bool:
    """Whether the prior is None or does what `kind` does, so that a solver may use its formula."""
    return prior is None or (isinstance(prior, kind) and type(prior).forward is kind.forward)


def check_call(prior: nn.Module | None, kind: str) -> None:
    """Refuse a "denoiser" or "variance model" whose `forward` cannot take that kind's arguments."""
    if (prior := layer_prior(prior, 0)) is None:
        return
    arguments = {"denoiser": ["noisy", "noise_std"], "variance model": ["power"]}[kind]
    if kind == "variance model" and getattr(prior, "needs_sources", False):
        arguments.append("sources")
    try:
        inspect.signature(prior.forward).bind(*arguments)
    except TypeError:
        raise TypeError(
            f"prior must be a {kind}, called as prior({', '.join(arguments)}), which "
            f"{type(prior).__name__} cannot be"
        ) from None
    except ValueError:  # a scripted module has no signature to read
        pass


def call(prior: nn.Module, like: Tensor, *args: Any) -> Any:
    """`prior(*args)`, with its weights on the device and in the precision of `like`."""
    real, moved = real_dtype(like), {}
    for name, tensor in (*prior.named_parameters(), *prior.named_buffers()):
        dtype = real if tensor.is_floating_point() else tensor.dtype
        dtype = torch.promote_types(real, torch.complex64) if tensor.is_complex() else dtype
        if (tensor.dtype, tensor.device) != (dtype, like.device):
            moved[name] = tensor.to(like.device, dtype)
    with learned_layers() if any(True for _ in prior.parameters()) else nullcontext():
        if not moved:
            return prior(*args)
        result = torch.func.functional_call(prior, moved, args)
    for name, buffer in prior.named_buffers():
        if name in moved:
            _keep_changes(buffer, moved[name].detach())
    return result


def _keep_changes(buffer: Tensor, copy: Tensor) -> None:
    """A call updates the copy of a buffer, as of running statistics. The rest keeps its digits."""
    if torch.compiler.is_compiling() or (has_values(copy) and has_values(buffer)):
        copy = copy.to(buffer.device)
        buffer.data.copy_(torch.where(copy == buffer.to(copy.dtype), buffer, copy))


def denoise(
    prior: nn.Module, noisy: Tensor, noise_std: Tensor, shape: Sequence[int]
) -> tuple[Tensor, Tensor | None]:
    """Call a denoiser on flat sources. Returns its estimate, and its variance or None.

    Args:
        prior: The denoiser.
        noisy: Flat sources `(batch, m)`, as the results are.
        noise_std: Shape `(1 or batch, 1)`, or `(batch, m)` for a level per source.
        shape: The shape in which the prior sees one item: `system.source_shape`.
    """
    # DeepInverse's denoisers need a dimension of channels.
    theirs = any(kind.__module__.startswith("deepinv.") for kind in type(prior).__mro__)
    needs_channels = theirs and len(shape) == 2
    shaped = noisy.reshape(-1, *[1] * needs_channels, *shape)
    result = call(prior, noisy, shaped, _shaped_level(noise_std, shaped))
    mean, variance = result if _is_pair(result) else (result, None)
    mean = _checked("estimate", mean, shaped).to(noisy.dtype).flatten(1)
    if variance is None:
        return mean, None
    variance = torch.as_tensor(variance, dtype=real_dtype(noisy), device=noisy.device)
    variance = per_item(variance, shaped) if variance.ndim == 1 else variance
    sizes = zip(variance.shape[::-1], shaped.shape[::-1], strict=False)
    if variance.ndim > shaped.ndim or any(have not in (1, want) for have, want in sizes):
        raise ValueError(
            f"the prior's variance has shape {tuple(variance.shape)}, which does not broadcast "
            f"against its input's {tuple(shaped.shape)}"
        )
    return mean, variance.expand(shaped.shape).flatten(1)


def first_memory(prior: Any, sources: Tensor, shape: Sequence[int]) -> tuple[Tensor, ...]:
    """What a denoiser remembers before its first call on these flat sources; often nothing."""
    if not hasattr(prior, "first_memory"):
        return ()
    return tuple(prior.first_memory(sources.reshape(-1, *shape)))


def denoise_remembering(
    prior: nn.Module,
    noisy: Tensor,
    noise_std: Tensor,
    shape: Sequence[int],
    memory: tuple[Tensor, ...],
) -> tuple[Tensor, tuple[Tensor, ...]]:
    """As `denoise`, for a denoiser that may have a memory. Returns the estimate and the memory."""
    if not memory:
        return denoise(prior, noisy, noise_std, shape)[0], ()
    shaped = noisy.reshape(-1, *shape)
    estimate, memory = call(prior, noisy, shaped, _shaped_level(noise_std, shaped), memory)
    return _checked("estimate", estimate, shaped).to(noisy.dtype).flatten(1), tuple(memory)


def divergence(
    prior: nn.Module, noisy: Tensor, noise_std: Tensor, shape: Sequence[int], estimate: Tensor
) -> Tensor:
    """The mean derivative of a denoiser's `estimate` by its own source, shape `(batch, 1)`.

    It is a difference along random signs (Ramani, Blu and Unser, 2008). They are always the same,
    so that the solver has a fixed point and items stay independent.
    """
    signs = probe(noisy)
    rounding = 100 * epsilon(noisy) * noisy.detach().abs()
    nudge = signs.sgn() * torch.maximum(_NUDGE * noise_std, rounding)
    change = denoise(prior, noisy + nudge, noise_std, shape)[0] - estimate
    return safe.inner(change, 1 / nudge.conj()) / noisy.shape[1]


def model_variance(prior: nn.Module, power: Tensor, sources: Tensor) -> Tensor:
    """A variance model's answer to `power`. A negative one is NaN, so that its item diverges."""
    arguments = (power, sources) if getattr(prior, "needs_sources", False) else (power,)
    variance = _checked("variance", call(prior, power, *arguments), power).to(power.dtype)
    return torch.where(variance < 0, torch.nan, variance)


def _shaped_level(noise_std: Tensor, shaped: Tensor) -> Tensor:
    if noise_std.shape[-1] > 1:
        return noise_std.reshape(shaped.shape)
    return per_item(noise_std.expand(len(shaped), 1), shaped)


def _is_pair(result: Any) -> bool:
    return isinstance(result, tuple | list) and len(result) == 2


def _checked(name: str, result: Any, given: Tensor) -> Tensor:
    if not isinstance(result, Tensor):
        raise TypeError(f"the prior must return its {name} as a tensor, not {type(result)}")
    if result.shape != given.shape:
        raise ValueError(
            f"the prior's {name} has shape {tuple(result.shape)}, but it must have the shape of "
            f"its input, {tuple(given.shape)}"
        )
    if result.is_complex() and not given.is_complex():
        raise TypeError(f"the prior's {name} is complex, but its input is real")
    return result
