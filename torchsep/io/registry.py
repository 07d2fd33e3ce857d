"""The classes that files and configs may name, and their options as plain values.

A file holds names and numbers alone. A name is looked up here, and never imported.
"""

from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations as class_of

import torchsep.priors as priors
from torchsep.blind.factors.archetypes import ArchetypalAnalysis
from torchsep.blind.factors.dictionary import DictionaryLearning
from torchsep.blind.factors.nmf import NMF
from torchsep.blind.factors.robust_pca import RobustPCA
from torchsep.blind.ica.nonnegative import NonNegativeICA
from torchsep.blind.ica.relative_newton import RelativeNewtonICA
from torchsep.blind.rooms.fca import FCA
from torchsep.blind.rooms.iva import IVA
from torchsep.blind.rooms.wpe import WPE
from torchsep.core.options import constructor_arguments, note_arguments, passed_arguments
from torchsep.core.solver import Solver, unroll_arguments
from torchsep.imaging.plug_and_play import PlugAndPlay
from torchsep.io import normalisations
from torchsep.nonlinear.gauss_newton import GaussNewton
from torchsep.nonlinear.gradient_descent import GradientDescent
from torchsep.nonlinear.levenberg_marquardt import LevenbergMarquardt
from torchsep.nonlinear.newton import Newton
from torchsep.sparse.emmap import EMMAP
from torchsep.sparse.exhaustive import ExhaustiveMAP
from torchsep.sparse.iht import IHT
from torchsep.sparse.irls import IRLS
from torchsep.sparse.ista import ISTA
from torchsep.sparse.nnls import NNLS
from torchsep.sparse.sunsal import SUnSAL
from torchsep.sparse.vamp import VAMP

Kind = TypeVar("Kind", bound=type[nn.Module])

_VERSION_1: tuple[type[nn.Module], ...] = (
    *(EMMAP, ExhaustiveMAP, IHT, IRLS, ISTA, VAMP, NonNegativeICA, RelativeNewtonICA),
    *(GaussNewton, GradientDescent, LevenbergMarquardt, Newton),
)
_LATER: tuple[type[nn.Module], ...] = (
    *(DictionaryLearning, NMF, RobustPCA),
    *(ArchetypalAnalysis, FCA, IVA, NNLS, PlugAndPlay, SUnSAL, WPE),
    *(getattr(priors, name) for name in priors.__all__),
)
_OURS = {kind.__name__.lower(): kind for kind in _VERSION_1 + _LATER}
# By "module:Name", which no class of ours can come to be called.
_REGISTERED: dict[str, type[nn.Module]] = {}


def register(kind: Kind) -> Kind:
    """Let `save`, `load`, checkpoints and configs name a solver or prior class of your own.

    Use it as a decorator, or call it on a class from another library. The class must be registered
    again in any process that opens such a file, since a file never imports code. Its constructor's
    arguments may be numbers, strings, real tensors, other registered modules, or lists and
    dictionaries of those. Tuples come back as lists.

    Args:
        kind: A subclass of `nn.Module`. A config names it by its `__name__`. If several have that
            name, a file gets the one from its own Python module, and otherwise the latest.
    """
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise TypeError(f"register takes a subclass of nn.Module, not {kind!r}")
    if not _is_registered(kind) and kind not in _OURS.values():
        note_arguments(kind)
        _REGISTERED.pop(_full_name(kind), None)
        _REGISTERED[_full_name(kind)] = kind
    return kind


def format_version(solver: Solver) -> int:
    """The lowest version of the stored formats that holds this solver."""
    plain = solver.prior is None and not unroll_arguments(solver)["adaptive"]
    return 1 if type(solver) in _VERSION_1 and plain else 2


def describe(module: nn.Module, strict: bool = True) -> tuple[str, dict[str, Any]]:
    """The name and the plain options from which the module can be built again.

    Unless `strict`, a class may be unregistered, and an option that cannot be stored is marked so.
    """
    kind, passed = class_of(module), passed_arguments(module)
    ours = kind in _OURS.values()
    if strict and not ours and not _is_registered(kind):
        raise TypeError(
            f"{kind.__name__} is not one of torchsep's classes; to store it, put @ts.register "
            f"above it, or call ts.register({kind.__name__})"
        )
    options = {
        name: _encode(value, f"{kind.__name__}'s argument {name}", strict)
        for name, value in constructor_arguments(module).items()
        if (passed is None or name in passed) and not (ours and name == "prior" and value is None)
    }
    return kind.__name__ if ours else _full_name(kind), options


def build_solver(name: str, options: dict[str, Any]) -> Solver:
    """The solver that `describe` described. Options may also be given as they are."""
    kind = _find(name)
    if kind is None or not issubclass(kind, Solver):
        raise ValueError(f"{_bare(name)!r} is not one of torchsep's solvers; {_HOW_TO_REGISTER}")
    if not isinstance(options, dict):
        raise TypeError(f"options must be a dictionary, not {options!r}")
    if isinstance(options.get("prior"), str):
        options = options | {"prior": {"class": options["prior"]}}
    return kind(**_decode(options))


def first_difference(module: nn.Module, other: nn.Module) -> str | None:
    """The name of a constructor argument, its own or a part's, in which `other` differs."""
    for one, two in zip(module.modules(), other.modules(), strict=False):
        if class_of(one) is not class_of(two):
            return f"{type(one).__name__} inside"
        if _is_registered(class_of(one)):
            theirs = constructor_arguments(two)
            for name, value in constructor_arguments(one).items():
                if _encode(value, name, False) != _encode(theirs.get(name), name, False):
                    return f"{type(one).__name__}.{name}"
    return None


_HOW_TO_REGISTER = (
    "for a class of your own, call ts.register on it first, or give the command --import MODULE"
)


def _full_name(kind: type) -> str:
    return f"{kind.__module__}:{kind.__name__}"


def _bare(name: str) -> str:
    return str(name).rpartition(":")[2]


def _is_registered(kind: type) -> bool:
    return _REGISTERED.get(_full_name(kind)) is kind


def _find(name: str) -> type[nn.Module] | None:
    # A class may have moved to another module since the file was written, or out of a script.
    namesakes = [kind for kind in _REGISTERED.values() if kind.__name__ == _bare(name)]
    exact = _OURS.get(str(name).lower()) or _REGISTERED.get(str(name))
    return exact or (namesakes[-1] if namesakes else None)


def _encode(value: Any, owner: str, strict: bool) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool | int | float | str | None):
        return value
    if isinstance(value, list | tuple):
        return [_encode(item, owner, strict) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"items": {key: _encode(item, owner, strict) for key, item in value.items()}}
    if isinstance(value, nn.Module):
        name, options = describe(value, strict)
        normalised = normalisations.describe(value)
        return {"class": name, "options": options} | ({"norms": normalised} if normalised else {})
    if isinstance(value, Tensor) and not value.is_complex():
        return {"tensor": value.tolist(), "dtype": str(value.dtype).removeprefix("torch.")}
    if strict:
        raise TypeError(
            f"{owner} is a {type(value).__name__}, which a file cannot hold; pass numbers, "
            "strings, real tensors or registered modules"
        )
    return {"unstored": type(value).__name__}


def _decode(options: dict[str, Any]) -> dict[str, Any]:
    return {name: _decode_value(name, value) for name, value in options.items()}


def _decode_value(name: str, value: Any) -> Any:
    if isinstance(value, list):
        return [_decode_value(name, item) for item in value]
    if not isinstance(value, dict):
        return value
    if set(value) in ({"class"}, {"class", "options"}, {"class", "options", "norms"}):
        if (kind := _find(value["class"])) is None:
            missing = _bare(value["class"])
            raise ValueError(f"{missing!r} is not one of torchsep's priors; {_HOW_TO_REGISTER}")
        module = kind(**_decode(value.get("options") or {}))
        return normalisations.restore(module, value.get("norms", []))
    if set(value) == {"tensor", "dtype"}:
        return torch.tensor(value["tensor"], dtype=getattr(torch, value["dtype"]))
    if set(value) == {"unstored"}:
        raise ValueError(f"the option {name} was a {value['unstored']}, which no file can hold")
    return _decode(value["items"] if set(value) == {"items"} else value)
