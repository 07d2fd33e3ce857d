"""The trained weights and the training configs that come with the package."""

from pathlib import Path

from torchsep.core.solver import Solver
from torchsep.io.weights import load


def shipped(folder: str, suffix: str) -> dict[str, Path]:
    """The files of "checkpoints" or "configs" by name, in a wheel or in a checkout."""
    package = Path(__file__).parents[1]
    root = package / "_shipped" if (package / "_shipped").is_dir() else package.parent
    return {path.stem: path for path in sorted((root / folder).glob(f"*{suffix}"))}


def list_pretrained() -> list[str]:
    """The names that `pretrained` takes."""
    return list(shipped("checkpoints", ".safetensors"))


def pretrained(name: str) -> Solver:
    """A trained unrolled solver that ships with torchsep; nothing is downloaded."""
    files = shipped("checkpoints", ".safetensors")
    if name not in files:
        raise ValueError(f"name must be one of {', '.join(files)}, not {name!r}")
    return load(files[name])


def load_named(name: str) -> Solver:
    """A weights file, or else a pretrained solver."""
    if Path(name).exists():
        return load(name)
    if name not in list_pretrained():
        listed = ", ".join(list_pretrained())
        raise FileNotFoundError(f"there is no file {name}, and the pretrained names are {listed}")
    return pretrained(name)
