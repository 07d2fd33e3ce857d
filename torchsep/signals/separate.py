"""`separate`, which chooses a separation, estimates it and applies it."""

from typing import Literal

import torch
from torch import Tensor

from torchsep.blind.ica.base import check_orientation
from torchsep.core import checks
from torchsep.core.solver import Solver
from torchsep.core.tensors import TensorLike, as_floating, restore
from torchsep.signals.choosing import SPECTRAL, Request
from torchsep.signals.preparing import are_channels, may_be_mended
from torchsep.signals.recording import Recording
from torchsep.signals.separation import estimated

# So much of a channel may be NaN or Inf, and is then filled in.
_MOST_MISSING_SHARE = 0.05


def separate(
    x: TensorLike,
    mixing: TensorLike | None = None,
    transform: Literal["auto", "stft", "gradient"] | None = "auto",
    *,
    solver: Solver | None = None,
    n_sources: int | None = None,
    frame: int | None = None,
    rate: float | None = None,
    room: bool | None = None,
) -> Tensor:
    """Separate mixtures of whole signals. Gradients pass through.

    | | up to as many sources as channels | more |
    | --- | --- | --- |
    | known `mixing` | its pseudo-inverse | `IRLS` on each coefficient |
    | blind | `RelativeNewtonICA` | `estimate_mixing`, then `IRLS` |
    | blind, in a room | `IVA` | `FCA` |

    It first looks at signals `(channels, time)`. It leaves out channels that are dead, hiss or
    repeat another, fills in a few missing, wild or clipped samples, and allows for gains, offsets
    and long room tone. A `UserWarning` tells of each repair, and of a separation of sound that has
    probably failed.

    Args:
        x: Shape `(channels, time)`, `(channels, height, width)` or
            `(channels, colours, height, width)`.
        mixing: Shape `(channels, sources)`; None separates blind.
        transform: Where the sources are sparse: "stft" for sound, "gradient" for images, or None
            for the samples themselves. "auto" goes by the shape of `x`.
        solver: A sparse or blind solver, classical or unrolled, to use instead of the above.
            `ISTA` and `IRLS` show a prior all the coefficients at once: for sound, the spectrograms
            `(sources, bins, frames)`. For voices, use `pretrained("speech-panned")`, or in a
            room `pretrained("speech-room")`, or `pretrained("speech-crowd")` if they outnumber the
            microphones. For spectra, use `NNLS` or `ArchetypalAnalysis`.
        n_sources: For blind separation; by default the rank of `x`, to which a dead, hissing or
            repeated channel adds nothing.
        frame: The length of the STFT's window; by default about 64 ms, in a room 256 ms for `IVA`
            and 128 ms for `FCA`. Without a `rate`, these are 1024, 4096 and 2048.
        rate: The sample rate of sound, in Hz.
        room: Whether the sound was recorded in a room, or is an instantaneous mixture. None decides
            from the data if there is a `rate` and no `solver`. Otherwise it takes the mixture as
            instantaneous, and warns if the channels clearly differ by delays.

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
    if matrix:
        checks.finite("mixing", matrix[0])
    few_may_do = isinstance(solver, SPECTRAL) or (matrix and len(signals) in matrix[0].shape)
    if signals.ndim == 2 and not few_may_do:
        check_orientation(signals)
    if n_sources is not None:
        n_sources = checks.integer("n_sources", n_sources, least=1)
    is_complex = any(tensor.is_complex() for tensor in (signals, *matrix))
    if is_complex and transform is not None:
        raise TypeError("complex x or mixing needs transform=None")
    rate = checks.optional_number("rate", rate, above=0)
    room = None if room is None else checks.flag("room", room)
    request = Request(
        matrix[0] if matrix else None, transform, solver, n_sources, frame, rate, room
    )
    if is_complex or not _has_few_gaps(signals, request):
        checks.finite("x", signals)
    separation = estimated(Recording(signals, signals.device), request)
    sources = torch.cat(list(separation.blocks()), 1)
    separation.warn(stacklevel=2)
    return restore(sources, precision)


def _has_few_gaps(x: Tensor, request: Request) -> bool:
    """Whether it has no more NaN and Inf than will be filled in."""
    if not (are_channels(x.shape, request) and may_be_mended(request)):
        return False
    if x.detach().sum().isfinite():
        return True
    return bool((~x.isfinite()).sum(1).max() <= _MOST_MISSING_SHARE * x.shape[1])
