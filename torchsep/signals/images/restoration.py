"""From the survey of an image's data to the checked answer."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsep.core.batch import per_item
from torchsep.core.precision import full_precision
from torchsep.core.solution import count_statuses
from torchsep.core.solver import complaint
from torchsep.imaging.measurement import Measurement, read_measurement
from torchsep.imaging.misfit import doubts
from torchsep.imaging.multiplicative import multiplicative_start
from torchsep.imaging.plug_and_play import ImageSolution, PlugAndPlay
from torchsep.operators import Mask, Operator
from torchsep.operators.matrix import bind
from torchsep.signals.images import solvers
from torchsep.signals.images.camera import Camera
from torchsep.signals.images.noise import data_contrast, stabilised, weighed
from torchsep.signals.images.survey import Survey, survey
from torchsep.signals.images.tiles import tiles

# What a measured kernel's error adds to the noise, as a share of the data's contrast; and what is
# assumed once the answer has rung.
_INEXACT, _WRONG = 0.03, 0.12


class Wishes(NamedTuple):
    """The arguments of `restore`. `progress` wraps the tiles, as `tqdm` does."""

    noise_std: float | Tensor | None = None
    nonnegative: bool | None = None
    solver: PlugAndPlay | None = None
    progress: Callable[[list[Any]], Iterable[Any]] = iter


class Restoration(NamedTuple):
    """The images, and what was found. The tensors beside them have one entry for each image.

    Attributes:
        noise_std: In the data's units, as a mean over the image.
        photon: The value of one photon; 0 if the noise is white.
    """

    images: Tensor
    warnings: list[str]
    methods: list[str]
    noise_std: Tensor
    photon: Tensor
    nonnegative: Tensor


@dataclass
class _Solving:
    """Solves, and once more with a higher noise level if the answer is in doubt."""

    choices: list[solvers.Choice]
    starts_multiplicatively: bool
    told: dict[str, None] = field(default_factory=dict)

    def __call__(self, y: Tensor, op: Operator, level: Tensor, weight: Tensor | None) -> Tensor:
        bound = bind(op, y, checked=False)
        data = read_measurement(bound, weight, checked=False)
        start = None
        if self.starts_multiplicatively:
            start = multiplicative_start(data).reshape(*bound.batch_shape, *bound.source_shape)

        def solved(level: Tensor) -> ImageSolution:
            return solvers.solve(
                self.choices, y, op, level.reshape(bound.batch_shape), weight, start
            )

        found = solved(level)
        doubted = doubts(data, found.value, level)
        if sentences := doubted.sentences():
            self.told |= dict.fromkeys(f"{each}; assumed more noise" for each in sentences)
            wrong = _WRONG * data_contrast(data) * doubted.rings
            level = torch.where(doubted.unexplained, doubted.misfit, level).hypot(wrong)
            found = solved(level)
        if failure := complaint(self.choices[-1].solver, count_statuses(found.status)):
            self.told[failure] = None
        return found.value


@torch.no_grad()
def through_operator(y: Tensor, op: Operator, wishes: Wishes) -> Restoration:
    with full_precision(y.device):
        bound = bind(op, y, checked=True, name="y")
        seen = survey(bound, wishes.noise_std, denoising=False)
        solve, data = _solving(seen, wishes, volume=False), seen.screened.data
        level, weight = weighed(data, seen.noise, 0.0)
        shape = (*bound.batch_shape, *bound.data_shape)
        turn = _phase(data)
        images = solve((data.y / turn).reshape(shape), op, level, _shaped(weight, shape))
        flat = seen.screened.filled(images).reshape(len(level), -1) * (turn * seen.unit)
        return _report(flat.reshape(images.shape), seen, solve)


@torch.no_grad()
def through_camera(y: Tensor, camera: Camera, wishes: Wishes) -> Restoration:
    """`y` is in the layout of `Camera.items`."""
    with full_precision(y.device):
        denoising, whole = camera.psf is None, camera.operator(y)
        seen = survey(bind(whole, y, checked=False, name="y"), wishes.noise_std, denoising)
        solve, data = _solving(seen, wishes, camera.volume, denoising), seen.screened.data
        if denoising:
            (values, level), weight = stabilised(data, seen.noise), None
        else:
            values, (level, weight) = data.y, weighed(data, seen.noise, _INEXACT)
        values, weight = values.reshape(y.shape), _shaped(weight, y.shape)
        measured, images = (
            data.measured.expand_as(data.y).reshape(y.shape),
            torch.zeros_like(values),
        )
        for tile, share in wishes.progress(tiles(y, camera.reach)):
            part, own = values[tile], None if weight is None else weight[tile]
            if denoising:
                found = solve(part, Mask(measured[tile], part.shape[1:]), level, None)
            else:
                # A tile may lie wholly in a padded or clipped area.
                own = None if own is None else own + per_item(~own.flatten(1).any(1), own)
                found = camera.cropped(solve(part, camera.operator(part), level, own), part)
            images[tile] += share * found
        if denoising:
            if seen.noise.gain.any():
                images = seen.noise.unstabilised(images.flatten(1)).reshape(y.shape)
            images = images.where(~per_item(_nonnegative(seen, wishes), images), images.real.relu())
        elif seen.screened.hidden is not None and seen.screened.shown is not None:
            hidden, shown = (
                camera.cropped(part.reshape(-1, *data.source_shape), y)
                for part in (seen.screened.hidden, seen.screened.shown)
            )
            images = torch.where(hidden, shown, images)
        return _report(images * per_item(seen.unit, images), seen, solve)


def _solving(seen: Survey, wishes: Wishes, volume: bool, denoising: bool = False) -> _Solving:
    nonnegative = _nonnegative(seen, wishes)
    counts = (seen.noise.gain > 0) & (not denoising)
    choices = solvers.choose(wishes.solver, volume, seen.difficult, counts, nonnegative)
    return _Solving(choices, volume and wishes.solver is None and bool(nonnegative.any()))


def _nonnegative(seen: Survey, wishes: Wishes) -> Tensor:
    if wishes.nonnegative is not None:
        return torch.full_like(seen.positive, wishes.nonnegative)
    return seen.positive | (wishes.solver is not None and wishes.solver.nonnegative)


def _phase(data: Measurement) -> Tensor | float:
    """That of a complex image as a whole. Not every network is blind to it."""
    if not data.A.like.is_complex():
        return 1.0
    rough = data.A.adjoint(data.y)
    return (1j * (rough * rough.abs()).sum(1, keepdim=True).angle()).exp()


def _shaped(weight: Tensor | None, shape: Iterable[int]) -> Tensor | None:
    return None if weight is None else weight.reshape(*shape)


def _report(images: Tensor, seen: Survey, solve: _Solving) -> Restoration:
    nonnegative = sum(choice.items * choice.solver.nonnegative for choice in solve.choices)
    return Restoration(
        images,
        [*seen.screened.concerns, *solve.told],
        list(dict.fromkeys(choice.name for choice in solve.choices)),
        (seen.noise.typical.sqrt() * seen.unit).flatten(),
        (seen.noise.gain * seen.unit).flatten(),
        torch.as_tensor(nonnegative) > 0,
    )
