"""`separate`, and the choice of its transform."""

from typing import Literal

import torch
from torch import Tensor

from torchsep.core import checks
from torchsep.core.solver import Solver
from torchsep.core.tensors import TensorLike, as_floating, full_precision, restore
from torchsep.ica.base import check_orientation
from torchsep.signals.separation import Separation
from torchsep.signals.transforms import STFT, Gradient, Identity


def separate(
    x: TensorLike,
    mixing: TensorLike | None = None,
    transform: Literal["auto", "stft", "gradient"] | None = "auto",
    *,
    solver: Solver | None = None,
    n_sources: int | None = None,
    frame: int = 1024,
) -> Tensor:
    """Separate instantaneous mixtures of whole signals. Gradients pass through.

    | | up to as many sources as channels | more |
    | --- | --- | --- |
    | known `mixing` | its pseudo-inverse | `IRLS` on each coefficient |
    | blind | `RelativeNewtonICA` | `estimate_mixing`, then `IRLS` |

    Args:
        x: Shape `(channels, time)`, `(channels, height, width)` or
            `(channels, colours, height, width)`.
        mixing: Shape `(channels, sources)`; None separates blind.
        transform: Where the sources are sparse: "stft" for sound, "gradient" for images, or None
            for the samples themselves. "auto" goes by the shape of `x`.
        solver: A sparse or an ICA solver, classical or unrolled, to use instead of the above.
        n_sources: For blind separation; by default the rank of `x`.
        frame: The length of the STFT's window; about 64 ms suits speech.

    Returns:
        The sources, shaped like `x` with sources for channels. Blind, their order is by power.
    """
    named = {"x": x} | ({} if mixing is None else {"mixing": mixing})
    (signals, *matrix), precision = as_floating(**named)
    if not 2 <= signals.ndim <= 4 or signals.numel() == 0:
        raise ValueError(
            "x must have shape (channels, time) or (channels, height, width), "
            f"not {tuple(signals.shape)}"
        )
    for name, tensor in zip(named, (signals, *matrix), strict=True):
        checks.finite(name, tensor)
    if signals.ndim == 2 and not (matrix and len(signals) in matrix[0].shape):
        check_orientation(signals)
    if n_sources is not None:
        n_sources = checks.integer("n_sources", n_sources, least=1)
    is_complex = any(tensor.is_complex() for tensor in (signals, *matrix))
    if is_complex and transform is not None:
        raise TypeError("complex x or mixing needs transform=None")
    chosen = make_transform(transform, signals.ndim, solver, frame)
    with full_precision(signals.device):
        separation = Separation(
            signals, matrix[0] if matrix else None, chosen, solver, n_sources, signals.device
        )
        sources = torch.cat(list(separation.blocks()), 1)
    separation.warn_unconverged()
    return restore(sources, precision)


def make_transform(
    name: str | None, dimensions: int, solver: Solver | None, frame: int
) -> Identity:
    if checks.choice("transform", name, ("auto", "stft", "gradient", None)) == "auto":
        name = "stft" if dimensions == 2 else "gradient"
        name = None if getattr(solver, "_nonnegative", False) else name
    if name != "stft":
        return Gradient() if name else Identity()
    if dimensions != 2:
        raise ValueError('transform="stft" takes (channels, time); use "gradient" for images')
    return STFT(checks.integer("frame", frame, least=4))
