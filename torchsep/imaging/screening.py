"""Finding what breaks the model `y = A s + noise`, and leaving it out. This reads values."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.imaging import faults
from torchsep.imaging.measurement import Measurement
from torchsep.imaging.noise import stuck
from torchsep.imaging.response import Response
from torchsep.linalg.ridge import ridge_solution, typical_gain

# Light bleeds from a clipped pixel, and noise decides which ones at its rim are clipped.
_BLEED = 2
# A pixel is hidden if the measurements that are left receive less than this share of its light.
_HIDDEN = 0.05


class Screening(NamedTuple):
    """What is left of the data, and what to tell.

    Attributes:
        hidden: The pixels that only padded or clipped measurements saw, if there are any.
        shown: The values of those measurements, which such pixels get.
    """

    data: Measurement
    concerns: tuple[str, ...] = ()
    hidden: Tensor | None = None
    shown: Tensor | None = None

    def filled(self, images: Tensor) -> Tensor:
        """Images of any shape, which may have further dimensions in front."""
        if self.hidden is None or self.shown is None:
            return images
        flat = images.reshape(-1, *self.hidden.shape)
        return torch.where(self.hidden, self.shown.to(flat.dtype), flat).reshape(images.shape)


def screen(data: Measurement) -> Screening:
    """Leave out what no image could have given through this operator."""
    if data.y.is_complex():
        return Screening(data) if data.A.like.is_complex() else _without_phase(data)
    if not data.is_picture():
        return Screening(data)
    with torch.no_grad():
        values, measured = data.planes(data.y), data.planes(data.measured.expand_as(data.y))
        # Only behind a blur do these faults contradict the operator, and spread.
        _, sharpness, _, blurs, _ = Response.of(data)
        if not blurs.any():
            return Screening(data)
        hot = faults.hot(values, measured, sharpness) & blurs
        padded = faults.padded(values, measured & ~hot, data.planes(stuck(data))) & blurs
        clipped = faults.clipped(values, measured & ~hot & ~padded) & blurs
        wrapped = _across_false_seams(data, measured & ~hot & ~padded) & blurs
        faulty = hot | padded | faults.widened(clipped, _BLEED) | wrapped
        faulty &= faults.count(measured & ~faulty) > 0
    if not faulty.any():
        return Screening(data)
    told = {
        "hot or dead pixels": hot,
        "values of a padded border": padded,
        "clipped values": clipped,
        "values at the edges, which do not wrap around as the operator assumes": wrapped,
    }
    concerns = [f"left out {int(f.sum()):,} {what}" for what, f in told.items() if f.any()]
    left = data.reweighted(data.flat(~faulty))
    return Screening(left, tuple(concerns), *_hidden(data, left, data.flat(padded | clipped)))


def _across_false_seams(data: Measurement, measured: Tensor) -> Tensor:
    """The measurements in which the operator joins opposite edges, though the data jump there."""
    values, found = data.planes(data.y), torch.zeros_like(measured)
    if data.data_shape != data.source_shape or min(values.shape[-2:]) < 16:
        return found
    for axis, places in (
        (-2, torch.arange(values.shape[-2])[:, None]),
        (-1, torch.arange(values.shape[-1])),
    ):
        first_half = (places.to(values.device) < len(places) // 2).expand_as(values[:1])
        outer = ((places - len(places) // 2).abs() > len(places) // 4).to(values.device)
        one, other = (
            data.planes(data.A.apply(data.flat(half.to(values.dtype)))).abs()
            for half in (first_half, ~first_half)
        )
        # Near an edge, light from the far half of the image can only have wrapped around.
        far = torch.where(first_half, other, one) > 2e-3 * (one + other)
        found |= far & outer & measured & faults.has_seam(values, measured, axis)
    return found


@torch.no_grad()
def _hidden(whole: Measurement, left: Measurement, flat: Tensor) -> tuple[Tensor, Tensor]:
    received, kept, lost = (
        whole.A.adjoint(part.to(whole.y.dtype)) for part in (whole.measured, left.measured, flat)
    )
    hidden = (kept < _HIDDEN * received) & (lost > 0.5 * received)
    white = whole.A.apply(torch.ones_like(whole.A.like))
    return hidden, safe.divide(whole.A.adjoint(whole.y * flat), whole.A.adjoint(white * flat))


def _without_phase(data: Measurement) -> Screening:
    """Turn complex data by the constant phase at which a real image fits them far better."""
    y, A = data.whitened()
    y, gain = y / safe.rms(y), typical_gain(A)
    images = [ridge_solution(A, part, 1e-4 * gain, gain, 30) for part in (y, -1j * y)]
    plain, turned = y - A.apply(images[0]), -1j * y - A.apply(images[1])
    # The misfit of `y exp(-i angle)` is `cos(angle) plain + sin(angle) turned`.
    mixed, excess = -2 * safe.inner(plain, turned), safe.energy(turned) - safe.energy(plain)
    angle = torch.atan2(mixed, torch.where((mixed == 0) & (excess == 0), 1.0, excess)) / 2
    misfit = safe.energy(angle.cos() * plain + angle.sin() * turned)
    better = (misfit < 0.5 * safe.energy(plain)) & (angle.abs() > 1e-3)
    if not better.any():
        return Screening(data)
    dark = (angle.cos() * images[0] + angle.sin() * images[1]).sum(1, True) < 0
    angle = torch.where(better, angle + math.pi * dark, 0.0)
    told = "took a constant phase off the data, which the operator's real image cannot have"
    return Screening(data._replace(y=data.y * torch.exp(-1j * angle)), (told,))
