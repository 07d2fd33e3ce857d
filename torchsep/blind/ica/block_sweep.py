"""One outer iteration of block-coordinate relative Newton."""

from typing import Any

import torch
from torch import Tensor

from torchsep.blind.ica.direction import (
    NewtonSystem,
    completed,
    keeping_scale,
    limited,
    moved,
    sources,
    system_sums,
)
from torchsep.blind.ica.line_search import cost_change
from torchsep.blind.ica.tournament import next_round, padded
from torchsep.core.schedule import Scalar
from torchsep.priors.densities import Density, Scores

_LENGTHS = (1.0, 0.3, 0.05)


def block_sweep(
    density: Density,
    z: Tensor,
    live: Tensor,
    unmixing: Tensor,
    form: Any,
    size: int,
    step: Scalar,
    floor: Scalar,
) -> Tensor:
    """Take a Newton step within each block of `size` rows, then across each pair of blocks.

    Disjoint groups of rows move together, each with a line search of its own. Returns the move
    that all this amounts to.
    """
    u, (count, length) = sources(unmixing, z), z.shape[1:]
    size, least = min(size, count), density.least_curvature(form)
    eye = torch.eye(count, count + 1, dtype=u.dtype, device=u.device).expand(len(u), -1, -1)

    def advance(u: Tensor, total: Tensor, seats: Tensor, free: Any) -> tuple[Tensor, Tensor]:
        """`seats (groups, rows)` lists each group's rows; `free` masks the entries of its move."""
        places = seats.flatten().argsort()[:count]

        def grouped(rows: Tensor) -> Tensor:
            return padded(rows, 2 * size).index_select(1, seats.flatten()).unflatten(1, seats.shape)

        def in_order(groups: Tensor) -> Tensor:
            return groups.flatten(1, 2).index_select(1, places)

        own, rows = grouped(u), grouped(moved(unmixing, total - eye))
        sums = system_sums(density, Scores(*map(grouped, density.scores(u, form))), own, rows)
        means = NewtonSystem(*(each / length for each in sums))
        system = completed(means, rows, grouped(live), None if least is None else grouped(least))
        move = -step * limited(system.solve(free * system.gradient(grouped(live)), floor))
        move = keeping_scale(move, rows) if density.refits else move
        heading, share = in_order(sources(move, own)), torch.zeros_like(move[..., :1, :1].detach())
        for tried in reversed(_LENGTHS):
            cost = density.cost(torch.add(u.detach(), heading.detach(), alpha=tried), form)
            rise, rounding = cost_change(
                system.cost, grouped(cost.mean(2, keepdim=True)), tried * move
            )
            share = torch.where((rise <= rounding)[..., None, None], tried, share)
        u = torch.addcmul(u, in_order(share.expand_as(system.cost)), heading)
        return u, in_order(moved(grouped(total), share * move))

    blocks = torch.arange(count + -count % (2 * size), device=u.device).reshape(1, -1, size)
    side = torch.arange(2 * size + 1, device=u.device) // size
    u, total = advance(u, eye, blocks[0], 1)
    first, second = blocks.chunk(2, 1)
    for _ in range(blocks.shape[1] - 1):
        u, total = advance(u, total, torch.cat([first, second], 2)[0], side[:-1, None] + side == 1)
        first, second = next_round(first, second)
    return total - eye
