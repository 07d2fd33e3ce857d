"""The densities of relative Newton's sources, as curves that a user can plot."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsep.blind.ica.base import Whitened
from torchsep.blind.ica.direction import sources
from torchsep.core import safe
from torchsep.linalg import factor

_EVEN_POINTS, _PEAK_POINTS = 320, 96


@torch.no_grad()
def drawn_densities(
    cost: Callable[[Tensor], Tensor],
    problem: Whitened,
    unmixing: Tensor,
    mixing: Tensor,
    order: Tensor,
) -> tuple[Tensor, Tensor]:
    """Rising levels of the solution's components, and `exp(-cost)` there, with an area of 1.

    `cost` takes the sources of the state's `unmixing`. The solution has those in another `order`,
    and with the scale and sign that its `mixing` shows.
    """
    u = sources(unmixing, problem.z)
    low, high = u.amin(2, keepdim=True), u.amax(2, keepdim=True)
    even = torch.linspace(0, 1, _EVEN_POINTS, dtype=u.dtype, device=u.device)
    near = torch.logspace(-5, 1, _PEAK_POINTS, dtype=u.dtype, device=u.device)  # a peak is at zero
    levels = torch.cat([low.lerp(high, even), torch.cat([-near, near]).clamp(low, high)], 2)
    heights = (-cost(levels)).softmax(2).take_along_dim(order, 1)

    rows = unmixing[..., :-1] @ problem.whitening.matrix
    origin = rows @ (problem.offset - problem.whitening.mean)[..., None] + unmixing[..., -1:]
    gain = factor.diagonal(rows.take_along_dim(order, 1) @ mixing)[..., None]
    levels = (levels - origin).take_along_dim(order, 1) * safe.divide(gain, gain.square())
    levels, rising = levels.sort(2)
    heights = heights.gather(2, rising)
    return levels.detach(), safe.divide(
        heights, torch.trapezoid(heights, levels)[..., None]
    ).detach()
