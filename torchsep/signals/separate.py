"""`separate`, which chooses a separation, estimates it and applies it."""

from typing import Literal

import torch
from torch import Tensor

from torchsep.blind.base import check_orientation
from torchsep.core import checks
from torchsep.core.solver import Solver, warn_unconverged
from torchsep.core.tensors import TensorLike, as_floating, full_precision, restore
from torchsep.signals.applying import apply
from torchsep.signals.choosing import Request, choose
from torchsep.signals.estimating import estimate
from torchsep.signals.recording import Recording, Tally


def separate(
    x: TensorLike,
    mixing: TensorLike | None = None,
    transform: Literal["auto", "stft", "gradient"] | None = "auto",
    *,
    solver: Solver | None = None,
    n_sources: int | None = None,
    frame: int | None = None,
    rate: float | None = None,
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
            `ISTA` and `IRLS` show a prior all the coefficients at once: for sound, the spectrograms
            `(sources, bins, frames)`. For voices, use `pretrained("speech-panned")`.
        n_sources: For blind separation; by default the rank of `x`.
        frame: The length of the STFT's window; by default about 64 ms, or 1024 without a `rate`.
        rate: The sample rate of sound, in Hz.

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
    rate = checks.optional_number("rate", rate, above=0)
    known = matrix[0] if matrix else None
    plan = choose(signals.shape, Request(known, transform, solver, n_sources, frame, rate))
    recording, tally = Recording(signals, signals.device), Tally()
    with full_precision(signals.device):
        mixture = estimate(recording, plan, known, tally)
        sources = torch.cat(list(apply(recording, plan, mixture, tally)), 1)
    if plan.solver is not None:
        warn_unconverged(plan.solver, tally.statuses, stacklevel=2)
    return restore(sources, precision)
