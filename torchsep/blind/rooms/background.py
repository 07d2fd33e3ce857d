"""Finding the stretches of a recording in which nothing sounds but the room.

IVA weights a frame by the inverse of its power, so a long, quiet stretch decides the filters.
"""

import torch
from torch import Tensor
from torch.nn import functional

# The shortest stretch, in frames that are about 64 ms apart.
STRETCH = 12
# Against the power of the loud frames: what is background if it is steady, and what in any case.
_QUIET, _FAINT = 10**-0.9, 10**-2.2
# The powers of steady frames lie within this factor.
_STEADY = 5.0
# A smaller share of the frames does no harm.
_LEAST_SHARE = 0.15


def is_steady(power: Tensor) -> Tensor:
    """Whether no frame of `(..., frames)` stands out. Frames of pure silence do not count."""
    usual = power.masked_fill(power == 0, torch.nan).nanmedian(-1).values
    return ~(power.amax(-1) > _STEADY * usual)


def background_frames(power: Tensor) -> Tensor:
    """Which frames to leave out, `(batch, frames)`, from the power `(batch, channels, frames)`."""
    frames = power.shape[2]
    if frames < 2 * STRETCH:
        return torch.zeros_like(power[:, 0], dtype=torch.bool)
    shares = (power / power.mean(2, keepdim=True)).nan_to_num()
    total = (shares * ~is_steady(power)[..., None]).sum(1)
    # Not the loudest frame, which may be the slam of a door.
    loud = total.topk(min(2 * STRETCH, frames // 8)).values[:, -1:]
    stretches = total.unfold(1, STRETCH, 1)
    steady = stretches.amax(2) <= _STEADY * stretches.amin(2)
    idle = (stretches.mean(2) < torch.where(steady, _QUIET, _FAINT) * loud).to(power.dtype)
    covered = functional.pad(idle, (STRETCH - 1, STRETCH - 1)).unfold(1, STRETCH, 1).amax(2)
    return (covered > 0) & (covered.mean(1, keepdim=True) >= _LEAST_SHARE)
