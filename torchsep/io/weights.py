"""Solvers as safetensors files: the weights, with the class and its options in the metadata."""

import json
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

import torchsep
from torchsep.core.solver import Solver
from torchsep.io.atomic import atomic_path

_FORMAT_VERSION = 1


def solver_class(name: str) -> type[Solver]:
    """One of the library's solvers by name. A file can never name any other code."""
    known = {public.lower(): public for public in torchsep.__all__}.get(str(name).lower())
    found = getattr(torchsep, known) if known else None
    if not (isinstance(found, type) and issubclass(found, Solver)) or found is Solver:
        raise ValueError(f"{name!r} is not one of torchsep's solvers")
    return found


def describe(solver: Solver) -> tuple[str, dict[str, Any]]:
    """The class name and the options from which `solver` can be built again."""
    name = type(solver).__name__
    if (
        name not in torchsep.__all__
        or type(solver) is Solver
        or getattr(torchsep, name) is not type(solver)
    ):
        raise TypeError(f"{name} is not one of torchsep's solvers; store its state_dict instead")
    return name, solver._options()


def save(solver: Solver, path: str | os.PathLike[str]) -> None:
    """Write a solver, classical or unrolled, to a safetensors file, atomically."""
    name, options = describe(solver)
    metadata = {
        "format": "torchsep",
        "format_version": str(_FORMAT_VERSION),
        "class": name,
        "options": json.dumps(options),
        "unrolled": json.dumps(solver.schedule is not None),
        "checkpoint": json.dumps(solver._checkpoint),
    }
    tensors = {key: value.detach().cpu().contiguous() for key, value in solver.state_dict().items()}
    _check_finite(tensors, "solver")
    with atomic_path(path) as partial:
        partial.write_bytes(safetensors.torch.save(tensors, metadata))


def load(path: str | os.PathLike[str]) -> Solver:
    """Read a solver that `save` wrote, on the CPU. No code from the file is ever run.

    Raises:
        ValueError: The file is truncated, was not written by torchsep, or is of a newer format.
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
        solver = solver_class(metadata["class"])(**json.loads(metadata["options"]))
        if json.loads(metadata["unrolled"]):
            # Sizes in the metadata allocate nothing until the file's tensors bear them out.
            with torch.device("meta"):
                solver = solver.unroll(
                    solver.max_iter, checkpoint=json.loads(metadata["checkpoint"])
                )
        solver.load_state_dict(tensors, assign=True)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        cause = " ".join(str(error).split())
        raise ValueError(f"{path} does not describe a solver of this release: {cause}") from None
    _check_finite(tensors, path)
    return solver


def _check_format(metadata: dict[str, str], path: object) -> None:
    version = metadata.get("format_version", "")
    if metadata.get("format") != "torchsep" or not version.isdecimal():
        raise ValueError(f"{path} is a safetensors file, but torchsep did not write it")
    if int(version) > _FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this release's {_FORMAT_VERSION}; "
            "upgrade torchsep"
        )


def _check_finite(tensors: dict[str, torch.Tensor], owner: object) -> None:
    for key, tensor in tensors.items():
        if not tensor.isfinite().all():
            raise ValueError(f"{owner} has NaN or Inf in its weights {key!r}")
