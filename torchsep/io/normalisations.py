"""Spectral and weight normalisation of a prior's layers, as plain values.

They are usually put on after a module is built, so its constructor's arguments do not tell of them.
Torch has each in two forms, a hook and a parametrisation, and no public way to read either back.
"""

from collections.abc import Callable, Iterator
from typing import Any

from torch import nn
from torch.nn.utils import parametrizations
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

_SPECTRAL_OPTIONS = ("n_power_iterations", "eps", "dim")
# Each form's class, what puts it on a layer, and the options that it keeps.
_FORMS: dict[str, tuple[type, Callable[..., Any], tuple[str, ...]]] = {
    "spectral hook": (SpectralNorm, nn.utils.spectral_norm, _SPECTRAL_OPTIONS),
    "weight hook": (WeightNorm, nn.utils.weight_norm, ("dim",)),
    "spectral": (parametrizations._SpectralNorm, parametrizations.spectral_norm, _SPECTRAL_OPTIONS),
    "weight": (parametrizations._WeightNorm, parametrizations.weight_norm, ("dim",)),
}


def describe(module: nn.Module) -> list[list[Any]]:
    """For each, the layer's path, the weight's name, the form and its options."""
    return [
        [path, name, form, {key: getattr(wrapper, key) for key in keys if hasattr(wrapper, key)}]
        for path, layer in module.named_modules()
        for name, wrapper in _wrappers(layer)
        for form, (kind, _, keys) in _FORMS.items()
        if isinstance(wrapper, kind)
    ]


def restore(module: nn.Module, described: list[list[Any]]) -> nn.Module:
    """Put on those that the module's constructor has not."""
    present = [entry[:3] for entry in describe(module)]
    for path, name, form, options in described:
        if [path, name, form] not in present:
            _FORMS[form][1](module.get_submodule(path), name, **options)
    return module


def _wrappers(layer: nn.Module) -> Iterator[tuple[str, Any]]:
    for hook in layer._forward_pre_hooks.values():
        yield getattr(hook, "name", ""), hook
    for name, chain in getattr(layer, "parametrizations", {}).items():
        yield from ((name, link) for link in chain)
