"""Fitting the score `h'` of a density to a histogram (Pham and Garat, 1997).

The score is linear between knots. It maximises `mean (2 h'' - h'^2)`, which needs no normalising
constant and minimises the variance of ICA's estimate. It is a sum of a few *atoms*, such as steps
and wiggles of many widths, each of which the samples show beyond doubt.

A histogram is its `edges (batch, k, cells + 1)` and its cells' `shares` of the samples.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.core import safe

_INTERVALS = 40
_MOST_ATOMS = 10
# How many times its sampling variance an atom must gain: one of the few usual ones, or any other.
_USUAL_EVIDENCE, _EVIDENCE = 8.0, 16.0
# An interval is wide if it spans so many widths of the sharpest peak.
_WIDE = 4.0
# Beyond that, the score outweighs the pull of so many samples that stray into the peak.
_DRAW = 8.0


def fit(edges: Tensor, shares: Tensor, samples: Tensor) -> tuple[Tensor, Tensor]:
    """The score at the edges, and about how much of its `information` is chance."""
    places = _knots(shares)
    knots = edges.gather(2, places)
    # Each edge lies at a `fraction` of the way through one interval between knots.
    starts = torch.zeros_like(edges, dtype=torch.long).scatter(2, places[..., 1:-1], 1)
    interval, widths = starts.cumsum(2), knots.diff()
    fraction = ((edges - knots.gather(2, interval)) / widths.gather(2, interval)).clamp(0, 1)
    low, high = fraction[..., :-1], torch.where(starts > 0, 1.0, fraction)[..., 1:]
    mass, first, second = (
        torch.zeros_like(widths).scatter_add(2, interval[..., :-1], shares * power)
        for power in (1, (low + high) / 2, (low * low + low * high + high * high) / 3)
    )

    # For a score with the values `v` at the knots, mean h'^2 is `v gram v`, and mean h'' `v pull`.
    diagonal = pad(mass - 2 * first + second, (0, 1)) + pad(second, (1, 0))
    beside = torch.diag_embed(first - second, 1)
    gram = torch.diag_embed(diagonal) + beside + beside.mT
    pull = -pad(mass / widths, (1, 1)).diff()
    atoms, evidence = _atoms(knots, mass, gram.sum(2))
    noise = (atoms.diff().square() @ (mass / widths.square())[..., None])[..., 0] / samples
    values, chance = _pursuit(atoms, gram, pull, noise, evidence)

    # Beside a sharp peak that criterion is blind, so there the histogram's own slope serves.
    spacing = pad((widths[..., 1:] + widths[..., :-1]) / 2, (1, 1), "replicate")
    sharpness = safe.inner(values, pull).clamp(min=0)
    wide = spacing.square() * sharpness > _WIDE**2
    slopes = _slopes(knots, mass * samples, _DRAW * (sharpness / samples).sqrt())
    values = torch.where(wide, slopes * _fading(knots), values)
    # Coarse values stay as they are when the data move a little, so the fit has no derivative.
    unit = safe.power_of_two(values.abs() + 0.5) / 32
    values = (values / unit).round() * unit
    return torch.lerp(values.gather(2, interval), values.gather(2, interval + 1), fraction), chance


def information(score: Tensor, edges: Tensor, shares: Tensor) -> Tensor:
    """`2 mean h'' - var h'`, given the score at the edges. The true score gives Fisher's."""
    middle, rise = (score[..., 1:] + score[..., :-1]) / 2, score.diff()
    squares = (middle - safe.inner(shares, middle)).square() + rise.square() / 12
    return safe.inner(shares, 2 * rise / edges.diff() - squares)


def _slopes(knots: Tensor, counts: Tensor, draw: Tensor) -> Tensor:
    """`h'` from the intervals' counts.

    Where they show no clear and steep slope, it is a constant `draw` towards the peak. A flat cost
    would let each stray sample in the peak make a local minimum.
    """
    widths = knots.diff()
    left, right, both = widths[..., :-1], widths[..., 1:], counts[..., :-1] + counts[..., 1:]
    slopes = (widths / (counts + 0.1)).log().diff() * 2 / (left + right)
    excess = counts[..., :-1] * right - counts[..., 1:] * left
    clear = excess.square() > _USUAL_EVIDENCE * both * left * right
    peak = (knots[..., :-1] + widths / 2).gather(2, (counts / widths).argmax(2, keepdim=True))
    drawn = draw.copysign(knots[..., 1:-1] - peak)
    return pad(torch.where(clear & (slopes.abs() > draw), slopes, drawn), (1, 1), "replicate")


def _fading(deviations: Tensor) -> Tensor:
    """Far from the bulk a score falls to zero, so that a wild sample has no say."""
    return 1 / (1 + (deviations / 6) ** 4)


def _knots(shares: Tensor) -> Tensor:
    """Which edges serve as knots. They span the samples, and lie closer where those do."""
    cells, below = shares.shape[2], shares.cumsum(2)
    inside = (below > 1e-9) & (shares.flip(2).cumsum(2).flip(2) > 1e-9)
    weights = torch.nn.functional.avg_pool1d(shares, 5, 1, 2).sqrt()
    running = ((weights + 0.02 * weights.amax(2, True)) * inside).cumsum(2)
    order = torch.arange(_INTERVALS + 1, device=shares.device)
    marks = running[..., -1:] * (order.to(shares.dtype) / _INTERVALS).clamp(1e-5, 1 - 1e-5)
    places = torch.searchsorted(running, marks) + (order > 0)
    return (places - order).clamp(0, cells - _INTERVALS).cummax(2).values + order


def _atoms(knots: Tensor, mass: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The atoms' values at the knots, `(batch, k, atoms, knots)`, and the evidence each needs.

    `weights` give the mean of such values over the samples, which is zero for every atom.
    """
    before = mass.cumsum(2) - mass

    def quantile(share: float) -> Tensor:
        covered = ((share - before) / mass.clamp(min=1e-12)).clamp(0, 1)
        return knots[..., :1] + safe.inner(covered, knots.diff())

    low, median, high = quantile(0.02), quantile(0.5), quantile(0.98)
    u, v = (4 * (knots - centre) / (high - low) for centre in (median, (low + high) / 2))
    peaked = [u / (u.abs() + smoothing) for smoothing in (0.15, 0.02, 0.6)]
    flat = [v.clamp(-2.3, 2.3) ** power for power in (2, 3, 7)]
    usual = torch.stack([*peaked, u, u / (1 + u * u), 1 / (1 + u * u), u.tanh(), *flat], 2)
    others = _local_atoms(knots).expand(*knots.shape[:2], -1, -1)
    atoms, fading = torch.cat([usual, others], 2), _fading(v)
    means = atoms @ (weights * fading / safe.inner(weights, fading))[..., None]
    is_usual = torch.arange(atoms.shape[2], device=knots.device) < usual.shape[2]
    return (atoms - means) * fading[:, :, None], torch.where(is_usual, _USUAL_EVIDENCE, _EVIDENCE)


def _local_atoms(like: Tensor) -> Tensor:
    """Steps, wiggles, and ramps at both ends, in three widths each; `(atoms, knots)`."""
    order = torch.arange(_INTERVALS + 1, dtype=like.dtype, device=like.device)

    def offsets(*strides_and_widths: tuple[int, int]) -> Tensor:
        return torch.cat([(order - order[::s, None]) / width for s, width in strides_and_widths])

    steps, near = offsets((2, 1), (3, 3), (5, 7)).tanh(), offsets((1, 1), (2, 2), (4, 4))
    ramps = torch.stack([-order / width for width in (0.3, 1, 2.5)]).exp()
    return torch.cat([steps, near * (-near.square() / 2).exp(), ramps, ramps.flip(1)])


def _pursuit(
    atoms: Tensor, gram: Tensor, pull: Tensor, noise: Tensor, evidence: Tensor
) -> tuple[Tensor, Tensor]:
    """Orthogonal matching pursuit, which adds no atom whose gain could be chance.

    It starts from the first atom, the modulus, which so serves a source that shows nothing else.
    """
    norms = ((atoms @ gram) * atoms).sum(3).clamp(min=1e-12)
    pull, hurdle, doubt = pull[:, :, None], noise * evidence, 2 * noise / norms
    values, chosen, chance = torch.zeros_like(pull), pull[:, :, :0], doubt[..., :1]
    atom = atoms[:, :, :1]
    for count in range(_MOST_ATOMS):
        if count:
            gains = ((pull - values @ gram) @ atoms.mT)[:, :, 0].square()
            merit, best = ((gains - hurdle) / norms).max(2, keepdim=True)
            atom = atoms.take_along_dim(best[..., None], 2) * (merit > 0)[..., None]
            atom = atom - atom @ gram @ chosen.mT @ chosen
            chance = chance + (merit > 0) * doubt.gather(2, best)
        atom = atom * safe.inner(atom @ gram, atom).clamp(min=1e-12).rsqrt()
        values, chosen = values + safe.inner(atom, pull) * atom, torch.cat([chosen, atom], 2)
    return values[:, :, 0], chance
