"""Writing training checkpoints safely, and reading the solver out of one."""

import os
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchsep.io.atomic import atomic_path, remove_abandoned
from torchsep.training.mask_module import MaskModule
from torchsep.training.module import FORMAT_KEY, UnrolledModule, check_version


class AtomicCheckpointIO(TorchCheckpointIO):
    """A `Trainer` plugin: a run that is killed while it saves keeps its last whole checkpoint.

    Lightning's own stages the file in the temporary folder, from where a move to another file
    system is a copy that can be cut short.
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        if "://" in str(path):
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        remove_abandoned(Path(path).parent)
        with atomic_path(path) as partial, partial.open("wb") as file:
            torch.save(checkpoint, file)


def load_checkpoint(path: str | os.PathLike[str]) -> Any:
    """The unrolled solver or the mask in a training checkpoint, on the CPU. It runs no code."""
    checkpoint = read_checkpoint(path)
    settings = checkpoint["hyper_parameters"]
    kind = MaskModule if "network" in settings else UnrolledModule
    with torch.random.fork_rng(devices=[]):
        module = kind(**{k: v for k, v in settings.items() if not k.startswith("_")})
    module.load_state_dict(checkpoint["state_dict"], assign=True)
    return module.net


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # a damaged archive fails in many ways
        checkpoint = None
    if not isinstance(checkpoint, dict) or FORMAT_KEY not in checkpoint:
        raise ValueError(f"{path} is truncated, or not a training checkpoint of torchsep")
    check_version(checkpoint)
    if _names_code(checkpoint.get("hyper_parameters")):
        raise ValueError(f"{path} names a class_path to import, which torchsep never writes")
    return checkpoint


def _names_code(settings: Any) -> bool:
    """The command's parser would import and call whatever such a setting names."""
    if isinstance(settings, dict):
        return "class_path" in settings or _names_code(list(settings.values()))
    if isinstance(settings, list | tuple):
        return any(map(_names_code, settings))
    return isinstance(settings, str) and "class_path" in settings
