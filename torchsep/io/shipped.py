"""The trained weights and the training configs that come with the package."""

from math import inf
from pathlib import Path
from typing import Any

from torchsep.core.scope import Scope
from torchsep.core.solver import Solver
from torchsep.io.weights import load

_RATIO = "observations per source"
# What to use instead, beyond the sizes at which each network falls far behind it.
_SCOPES: dict[str, tuple[str, dict[str, tuple[float, float]]]] = {
    "alista-general": ("VAMP()", {"sources": (16, inf)}),
    "alista-spiky": ('VAMP() or pretrained("alista-general")', {_RATIO: (0.35, 0.8)}),
    "emmap-spiky": ("VAMP()", {_RATIO: (0.15, inf), "sources": (16, inf)}),
    "irls-general": ("VAMP()", {_RATIO: (0.15, inf)}),
    "irls-spiky": ("VAMP()", {_RATIO: (0.25, inf)}),
    "ista-nonnegative": ("NNLS()", {"observations": (100, inf), "sources": (200, inf)}),
    "nonnegative-ica": ("NonNegativeICA()", {"sources": (0, 20)}),
    "relative-newton-spiky": ("RelativeNewtonICA()", {"sources": (0, 30)}),
    "speech-panned": ("ts.separate without a solver", {_RATIO: (0, 0.99)}),
    "unmix-spectra": ("NNLS(sum_to_one=True)", {"sources": (35, inf)}),
    "vamp-clustered": ("VAMP()", {_RATIO: (0.15, inf)}),
    "vamp-correlated": ("VAMP()", {_RATIO: (0.15, inf)}),
}


def shipped(folder: str, suffix: str) -> dict[str, Path]:
    """The files of "checkpoints" or "configs" by name, in a wheel or in a checkout."""
    package = Path(__file__).parents[1]
    root = package / "_shipped" if (package / "_shipped").is_dir() else package.parent
    return {path.stem: path for path in sorted((root / folder).glob(f"*{suffix}"))}


def list_pretrained() -> list[str]:
    """The names that `pretrained` takes."""
    return list(shipped("checkpoints", ".safetensors"))


def pretrained(name: str) -> Any:
    """A trained network that ships with torchsep; nothing is downloaded.

    Each is an unrolled solver, but for "speech-mask", which is a `priors.SpeechMask`.
    A solver warns when the shapes of a problem are far from those that it serves.
    """
    files = shipped("checkpoints", ".safetensors")
    if name not in files:
        raise ValueError(f"name must be one of {', '.join(files)}, not {name!r}")
    net = load(files[name])
    if name in _SCOPES:
        net.scope = Scope(name, *_SCOPES[name])
    return net


def load_named(name: str, kind: type = Solver) -> Any:
    """A weights file, or else a pretrained network, which must be of that kind."""
    if not Path(name).exists() and name not in list_pretrained():
        listed = ", ".join(list_pretrained())
        raise FileNotFoundError(f"there is no file {name}, and the pretrained names are {listed}")
    net = load(name) if Path(name).exists() else pretrained(name)
    if not isinstance(net, kind):
        raise TypeError(f"{name} holds a {type(net).__name__}, but a {kind.__name__} is needed")
    return net
