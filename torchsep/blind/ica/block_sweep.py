"""One outer iteration of block-coordinate relative Newton."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.blind.ica import newton_system as newton
from torchsep.blind.ica.densities import Density, Modulus
from torchsep.blind.ica.tournament import next_round, padded
from torchsep.core.batch import tree_map
from torchsep.core.schedule import Scalar
from torchsep.core.tensors import epsilon

_LENGTHS = (1.0, 0.3, 0.05)


class Rows(NamedTuple):
    """All that belongs to the components: each field is `(batch, k, ...)`, or in groups of rows."""

    unmixing: Tensor
    sources: Tensor
    live: Tensor
    density: Density


def block_sweep(rows: Rows, size: int, step: Scalar, floor: Scalar) -> Tensor:
    """Take a Newton step within each block of `size` rows, then across each pair of blocks.

    Disjoint pairs move together, each with a line search of its own. Returns the new unmixing.
    """
    count = rows.live.shape[1]
    rows = tree_map(lambda part: padded(part, 2 * size).unflatten(1, (-1, size)), rows)
    if isinstance(rows.density, Modulus):
        smoothing = torch.where(rows.live > 0, rows.density.smoothing, 1.0)
        rows = rows._replace(density=rows.density._replace(smoothing=smoothing))
    rounds = rows.live.shape[1] - 1
    block = torch.arange(2 * size + 1, device=rows.live.device) // size
    across = block[:-1, None] + block == 1

    rows = _advance(rows, 1, step, floor)
    rows = tree_map(lambda part: torch.cat(part.chunk(2, 1), 2), rows)
    for _ in range(rounds):
        rows = _advance(rows, across, step, floor)
        rows = tree_map(lambda part: torch.cat(next_round(*part.chunk(2, 2)), 2), rows)
    return torch.cat(rows.unmixing.chunk(2, 2), 1).flatten(1, 2)[:, :count]


def _advance(rows: Rows, free: Tensor | int, step: Scalar, floor: Scalar) -> Rows:
    """One Newton step on the `free` entries of every group's small move."""
    u, length = rows.sources, rows.sources.shape[-1]
    sums = newton.system_sums(u, u * u, rows.density)
    system = newton.NewtonSystem(*(total / length for total in sums))
    move = -step * newton.limited(system.solve(free * system.gradient(rows.live), floor))
    direction, chosen = newton.sources(move, u), torch.zeros_like(u[..., :1, :1].detach())
    for share in reversed(_LENGTHS):
        trial = torch.add(u.detach(), direction.detach(), alpha=share)
        cost = rows.density.cost(trial) / length
        change, rounding = newton.cost_change(system.cost, cost, share * move, epsilon(cost))
        chosen = torch.where((change <= rounding)[..., None, None], share, chosen)
    return rows._replace(
        unmixing=newton.moved(rows.unmixing, chosen * move),
        sources=torch.addcmul(u, chosen, direction),
    )
