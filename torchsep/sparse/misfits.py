"""Whether a scene contradicts its known spectra: by a dead band, or by its pixels' brightness.

An item's answer must not depend on its batch, so a solver can only warn of what the batch shows.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.batch import take
from torchsep.core.devices import has_values
from torchsep.core.solution import Solution
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor
from torchsep.linalg.dense import times

# So many pixels are judged, out of so many that are looked at; fewer pixels or bands show nothing.
_JUDGED, _LOOKED_AT, _LEAST_BANDS = 32, 256, 8
# A dead band's misfit is this many times the usual one, and this share of the data at least.
_STANDS_OUT, _MATTERS = 3.0, 1e-3
# Free shares miss a sum of 1 by so much, and by so many standard errors, in this share of pixels.
_OFF, _STANDARD_ERRORS, _MANY = 0.03, 2.0, 0.3


@dataclass(frozen=True, eq=False)
class UnmixingSolution(Solution):
    """A `Solution` with what its scene says against the model.

    Attributes:
        misfits: A sentence for each cause.
    """

    misfits: tuple[str, ...] = ()

    @property
    def cautions(self) -> tuple[str, ...]:
        return self.misfits


def with_misfits(plain: Solution, x: Tensor, matrix: Tensor, sum_to_one: bool) -> Solution:
    """For flat data `(batch, n)` and `(1 or batch, n, m)`. It reads values."""
    sample = judged_sample(x, matrix, plain.value.reshape(-1, matrix.shape[2]))
    misfits: tuple[str, ...] = ()
    if sample and (dead := dead_bands(*sample)):
        misfits = (
            f"{name_bands(dead)} dead, with one value in every pixel, which the spectra "
            "contradict; leave that out of x and A",
        )
    elif sample and sum_to_one:
        misfits = _gains(*sample)
    return UnmixingSolution(plain.value, plain.status, plain.iterations, plain.history, misfits)


def judged_sample(x: Tensor, matrix: Tensor, sources: Tensor) -> tuple[Tensor, ...]:
    """The same of a few pixels that are not flat, as no-data ones are; nothing if too few are."""
    if len(x) < _JUDGED or x.shape[1] < _LEAST_BANDS or not has_values(sources):
        return ()
    # An odd stride does not stay in the same columns of an image of even width.
    items = torch.arange(0, len(x), len(x) // _LOOKED_AT | 1, device=x.device)
    rows = x.detach().index_select(0, items)
    repeats = ((rows[:, 1:] == rows[:, :-1]) & (rows[:, 1:] != 0)).sum(1)
    items = items[2 * repeats < rows.count_nonzero(1)]
    if len(items) < _JUDGED:
        return ()
    items = items[:: len(items) // _JUDGED]
    return take((x.detach(), matrix.detach(), sources.detach().to(x.dtype)), items)


def dead_bands(x: Tensor, matrix: Tensor, sources: Tensor) -> list[int]:
    """The bands that hold one value, far from the fit."""
    stuck = (x == x[0]).all(0)
    if not 0 < 2 * int(stuck.sum()) < len(stuck):
        return []
    misfits = (x - times(sources, matrix.mT)).abs().mean(0)
    usual = _STANDS_OUT * misfits[~stuck].median() + _MATTERS * x[:, ~stuck].abs().mean()
    # Many dead bands pull the fit away from the live ones, and then stand out only together.
    missed = stuck & (misfits > usual / _STANDS_OUT)
    far = misfits[missed].square().sum() > usual.square()
    return (missed & far).nonzero()[:, 0].tolist()


def _gains(x: Tensor, matrix: Tensor, sources: Tensor) -> tuple[str, ...]:
    """Fit each pixel by its own few spectra, but with free shares, and see what those add up to."""
    count = min(int((sources > 0).sum(1).max()), x.shape[1] // 2)
    largest, index = sources.topk(count)
    used, unit = (largest > 0).to(x.dtype), safe.rms(matrix.flatten(1))
    atoms = matrix.mT.expand(len(x), -1, -1).take_along_dim(index[..., None], 1)
    atoms, x = atoms * (used / unit)[..., None], x / unit
    root = factor.cholesky(atoms @ atoms.mT + torch.diag_embed(1 - used), 0 * unit)
    sides = torch.cat([atoms @ x[..., None], used[..., None]], 2)
    shares, spread = torch.cholesky_solve(sides, root).unbind(2)
    left = safe.energy(x - (shares[:, None] @ atoms)[:, 0])[:, 0] + epsilon(x)
    error = (left / (x.shape[1] - count) * spread.sum(1)).sqrt()
    off = (shares.sum(1) - 1).abs()
    if ((off > _OFF) & (off > _STANDARD_ERRORS * error)).sum() <= _MANY * len(x):
        return ()
    return (
        "the pixels have gains, or other units than the spectra: their shares would miss a sum of "
        f"1 by about {float(off.mean()):.2g}; use NNLS without sum_to_one, and divide by the sum",
    )


def name_bands(bands: list[int]) -> str:
    """The start of a sentence about them."""
    listed = ", ".join(map(str, bands[:8])) + ", ..." * (len(bands) > 8)
    return f"band {listed} is" if len(bands) == 1 else f"bands {listed} are"
