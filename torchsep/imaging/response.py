"""What an operator makes of one bright pixel, which tells what kind of operator it is."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.imaging import faults
from torchsep.imaging.faults import count, over_item
from torchsep.imaging.measurement import Measurement
from torchsep.priors.images import as_images, as_planes


class Response(NamedTuple):
    """The flags have shape `(batch, 1, 1, 1)`.

    Attributes:
        planes: The data of the pixel, in the layout of `Measurement.planes`.
        positive: The operator adds up light: it has hardly any negative entries.
        blurs: It also spreads the pixel over neighbouring measurements.
        compact: These lie close together, as in a photograph and unlike in a sinogram.
    """

    planes: Tensor
    sharpness: faults.Sharpness
    positive: Tensor
    blurs: Tensor
    compact: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, data: Measurement) -> "Response":
        """Of real data. The pixel is off the centre, around which a scanner turns."""
        shape = (1, *data.source_shape)
        point = as_planes(torch.zeros_like(data.A.like).reshape(shape)).clone()
        point[:, 0, :, 3 * point.shape[-2] // 7, 2 * point.shape[-1] // 5] = 1
        planes = data.planes(data.A.apply(as_images(point, shape).flatten(1)).expand_as(data.y))
        sharpness = faults.sharpness_of(planes, torch.ones_like(planes, dtype=torch.bool))
        lit = planes > 0.05 * over_item(Tensor.amax, planes)
        positive = over_item(Tensor.sum, planes) > 0.7 * over_item(Tensor.sum, planes.abs())
        blurs = positive & (sharpness.of_peak < 0.9)
        spans = [count(lit.any((1, axis), keepdim=True)) / lit.shape[5 - axis] for axis in (2, 3)]
        return cls(planes, sharpness, positive, blurs, torch.maximum(*spans) < 0.8)
