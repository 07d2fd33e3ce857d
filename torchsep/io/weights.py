"""Solvers as safetensors files: the weights, with the class and its options in the metadata."""

import json
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torchsep.core.scope import Scope
from torchsep.core.solver import Solver, unroll_arguments
from torchsep.io import registry
from torchsep.io.atomic import atomic_path
from torchsep.priors.speech_mask import SpeechMask

# A file has the lowest version that can hold it, so that earlier releases open what they can.
_NEWEST_VERSION = 2


def save(solver: Solver | SpeechMask, path: str | os.PathLike[str]) -> None:
    """Write a solver, classical or unrolled, with its prior to a safetensors file, atomically.

    It also takes a `priors.SpeechMask`.

    Raises:
        TypeError: A class of your own, the solver's or its prior's, lacks `ts.register`.
    """
    if not isinstance(solver, Solver | SpeechMask):
        raise TypeError(f"solver must be a ts.Solver, not {type(solver).__name__}")
    name, options = registry.describe(solver)
    metadata = {"format": "torchsep", "class": name, "options": json.dumps(options)}
    plain = {"format_version": "2", "unrolled": "false"}
    metadata |= _of_solver(solver) if isinstance(solver, Solver) else plain
    # Copies, since safetensors refuses tied weights.
    tensors = {
        key: value.detach().cpu().clone(memory_format=torch.contiguous_format)
        for key, value in solver.state_dict().items()
    }
    _check_finite(tensors, "solver")
    if metadata["format_version"] != "1":
        _check_faithful(solver, metadata, tensors)
    with atomic_path(path) as partial:
        partial.write_bytes(safetensors.torch.save(tensors, metadata))


def _of_solver(solver: Solver) -> dict[str, str]:
    unrolling = unroll_arguments(solver)
    metadata = {
        "format_version": str(registry.format_version(solver)),
        "unrolled": json.dumps(solver.schedule is not None),
        "checkpoint": json.dumps(unrolling["checkpoint"]),
    }
    if metadata["format_version"] != "1":
        evaluating = [key for key, module in solver.named_modules() if not module.training]
        frozen = [key for key, weights in solver.named_parameters() if not weights.requires_grad]
        details = {"layers": solver.max_iter, "evaluating": evaluating, "frozen": frozen}
        metadata |= {key: json.dumps(value) for key, value in (details | unrolling).items()}
    if solver.scope is not None:
        metadata["scope"] = json.dumps(solver.scope)
    return metadata


def _check_faithful(
    solver: nn.Module, metadata: dict[str, str], tensors: dict[str, Tensor]
) -> None:
    """Find out now, and not when the file is needed, whether it gives the same solver back."""
    advice = "keep each constructor argument unchanged in an attribute of its name"
    try:
        rebuilt = _rebuild(metadata, tensors)
    except (TypeError, ValueError, RuntimeError) as error:
        cause = " ".join(str(error).split())
        raise TypeError(f"the solver cannot be built again ({cause}); {advice}") from None
    if difference := registry.first_difference(solver, rebuilt):
        raise TypeError(f"the solver would come back with another {difference}; {advice}")


def _rebuild(metadata: dict[str, str], tensors: dict[str, Tensor]) -> Any:
    def stored(key: str, default: Any) -> Any:
        return json.loads(metadata[key]) if key in metadata else default

    # A prior's first weights are random, and opening a file must not move the user's generator.
    with torch.random.fork_rng(devices=[]):
        name, options = metadata["class"], json.loads(metadata["options"])
        masks = name == SpeechMask.__name__
        solver: Any = SpeechMask(**options) if masks else registry.build_solver(name, options)
    if json.loads(metadata["unrolled"]):
        layers, shared = stored("layers", solver.max_iter), stored("share_prior", True)
        if not shared and layers > len(tensors):
            raise ValueError(f"it has too few weights for {layers} layers")
        # Sizes in the metadata allocate nothing until the file's tensors bear them out.
        with torch.device("meta"):
            options = {} if shared else {"share_prior": False}
            options |= {"adaptive": True} if stored("adaptive", False) else {}
            solver = solver.unroll(layers, checkpoint=stored("checkpoint", False), **options)
    # A state also holds the modules' versions, by which `spectral_norm` reads its keys.
    state = solver.state_dict()
    state.clear()
    state.update(tensors)
    solver.load_state_dict(state, assign=True)
    if "scope" in metadata:
        name, instead, limits = stored("scope", None)
        solver.scope = Scope(name, instead, {size: tuple(ends) for size, ends in limits.items()})
    for key in stored("evaluating", []):
        solver.get_submodule(key).training = False
    for key in stored("frozen", []):
        solver.get_parameter(key).requires_grad_(False)
    return solver


def load(path: str | os.PathLike[str]) -> Any:
    """Read a solver or a mask that `save` wrote, on the CPU. No code from the file is ever run.

    Raises:
        ValueError: The file is truncated, was not written by torchsep, is of a newer format, or
            names a class that has not been given to `ts.register`.
    """
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            _check_format(metadata, path)
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(
            f"{path} is truncated, or not a safetensors file ({error}); "
            "`torchsep export` converts a training checkpoint"
        ) from None
    try:
        solver = _rebuild(metadata, tensors)
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        cause = " ".join(str(error).split())
        raise ValueError(f"{path} does not describe a solver that can be built: {cause}") from None
    _check_finite(tensors, path)
    return solver


def _check_format(metadata: dict[str, str], path: object) -> None:
    version = metadata.get("format_version", "")
    if metadata.get("format") != "torchsep" or not version.isdecimal():
        raise ValueError(f"{path} is a safetensors file, but torchsep did not write it")
    if int(version) > _NEWEST_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this release's {_NEWEST_VERSION}; "
            "upgrade torchsep"
        )


def _check_finite(tensors: dict[str, Tensor], owner: object) -> None:
    for key, tensor in tensors.items():
        if not tensor.isfinite().all():
            raise ValueError(f"{owner} has NaN or Inf in its weights {key!r}")
