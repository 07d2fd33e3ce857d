"""What a sample of the data says about them as spectra, and unmixing with its repairs."""

import torch
from torch import Tensor

from torchsep.blind.factors.gaps import find_gaps
from torchsep.blind.factors.pixels import sample_pixels
from torchsep.core.solution import Solution
from torchsep.core.solver import Solver
from torchsep.sparse import misfits
from torchsep.sparse.nnls import NNLS
from torchsep.sparse.sunsal import SUnSAL

_PIXELS = 4000
_LEAST_BANDS = 8
_MOST_MATERIALS = 10
_PROBED_BANDS = 16
# The share of the pixels' energy, beside noise, that the materials may leave unexplained.
_UNEXPLAINED = 2e-3


def look_like_spectra(x: Tensor) -> bool:
    """Whether `(channels, ...)` are many, non-negative, and each much like the next."""
    if len(x) < _LEAST_BANDS or x.is_complex():
        return False
    flat = x.flatten(1)
    sample = flat[:, :: max(flat.shape[1] // _PIXELS, 1)].double()
    sample = sample[:, ~find_gaps(sample[None], _PROBED_BANDS).pixels[0, 0]]
    if sample.shape[1] < 3 or (sample < 0).double().mean() > 0.05:
        return False
    centred = sample - sample.mean(1, keepdim=True)
    near, far = (
        torch.cosine_similarity(centred, centred.roll(apart, 0), eps=1e-300).median()
        for apart in (1, len(x) // 2)
    )
    # Electrodes with a common offset are all alike, whereas distant bands differ.
    return bool(near > 0.9 and 1 - near < 0.3 * (1 - far))


def count_materials(x: Tensor) -> int:
    """A guess, from the principal components of the unit pixels of `(bands, ...)`."""
    flat = x.flatten(1)
    pixels = sample_pixels(flat[None], find_gaps(flat[None], len(flat)), _PIXELS, 2)
    energies = torch.linalg.svdvals((pixels.directions * pixels.weights.sqrt())[0]).square()
    # Most components of many bands are noise, whose largest stay within a few times their median.
    noise = 4 * energies.median() if len(energies) >= _LEAST_BANDS else 0
    left = (energies - noise).clamp(min=0).flip(0).cumsum(0)
    return min(max(int((left > _UNEXPLAINED).sum()), 2), _MOST_MATERIALS, *flat.shape)


def unmix(solver: Solver, x: Tensor, spectra: Tensor) -> Solution:
    """The abundances `(pixels, materials)` of `x (bands, pixels)`; its cautions tell the repairs.

    Dead bands are left out, and pixels that hold no data get abundances of zero.
    """
    gaps, notes = find_gaps(x[None], _PROBED_BANDS), []
    marked, live = gaps.pixels[0].T, torch.ones_like(gaps.bands[0, :, 0])
    pixels = torch.where(marked, 0.0, x.T) if marked.any() else x.T
    solution = solver.solve(pixels, spectra)
    sample = misfits.judged_sample(pixels, spectra[None], solution.value)
    if sample and (dead := misfits.dead_bands(*sample)):
        live[dead] = False
        notes.append(
            f"{misfits.name_bands(dead)} dead, with one value in every pixel, and left out"
        )
        solution = solver.solve(pixels[:, live], spectra[live])
        sample = misfits.judged_sample(pixels[:, live], spectra[None, live], solution.value)
    if marked.any():
        notes.append("pixels that hold a no-data value are left out, with abundances of zero")
    if sample and solver.tol == 0 and getattr(solver, "sum_to_one", isinstance(solver, SUnSAL)):
        # A network reads no values, so the exact solver judges the sample.
        notes += NNLS(sum_to_one=True).solve(sample[0], sample[1][0]).cautions
    value, report = torch.where(marked, 0.0, solution.value), (solution.status, solution.iterations)
    return misfits.UnmixingSolution(value, *report, None, (*notes, *solution.cautions))
