"""A user's noisy measurements as `restore` hands them to a network, for training without truth."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core.tensors import TensorLike, as_floating
from torchsep.operators import Mask, Operator
from torchsep.operators.matrix import as_operator, bind
from torchsep.signals.images.camera import Camera
from torchsep.signals.images.noise import stabilised, usable_for_noise, weighed
from torchsep.signals.images.survey import survey
from torchsep.training.data.random import Random

_CROP, _CROPS_A_STEP, _HELD_OUT_CROPS = 48, 4, 96
_HELD_OUT_SHARE = 0.15
# Of the crops that a step tries, those with the fewest faulty pixels are kept.
_TRIES = 2


class Example(NamedTuple):
    """A batch whose noise is `1 / weight`, and a `nudge` of fresh noise of level 1."""

    y: Tensor
    op: Operator
    weight: Tensor
    nudge: Tensor


class _Frame(NamedTuple):
    """In units of its noise."""

    y: Tensor
    weight: Tensor


class NoisyImages:
    """Crops of frames, whose right-hand strips are held out; or whole measurements by `op`."""

    def __init__(
        self,
        images: Sequence[TensorLike],
        op: TensorLike | Operator | None,
        seed: int,
        device: torch.device,
    ) -> None:
        if getattr(images, "ndim", None) == 2 or not len(images):
            raise ValueError("images must be a list of one or more images")
        tensors = [as_floating(images=each)[0][0].detach().to(device) for each in images]
        self.op, self.seed, self.device = None if op is None else as_operator(op), seed, device
        with torch.no_grad():
            frames = [frame for each in tensors for frame in self._frames(each)]
        if op is None:
            parts = [_split(frame) for frame in frames]
            self._train, self._held = ([both[side] for both in parts] for side in (0, 1))
            return
        if len(frames) < 2:
            raise ValueError("with op, images must hold two or more measurements, to validate on")
        held = max(round(_HELD_OUT_SHARE * len(frames)), 1)
        self._train, self._held = frames[:-held], frames[-held:]

    def training(self, steps: int) -> Iterator[Example]:
        for step in range(steps):
            yield self._draw(self._train, Random([0, step, self.seed], self.device))

    def held_out(self) -> Iterator[Example]:
        for number in range(_HELD_OUT_CROPS // _CROPS_A_STEP if self.op is None else 8):
            yield self._draw(self._held, Random([1, number, self.seed], self.device))

    def _frames(self, y: Tensor) -> list[_Frame]:
        if self.op is None:
            if y.is_complex():
                raise TypeError("without op, images must be real")
            y = Camera().items(y)
        bound = bind(self.op or Camera().operator(y), y, checked=True, name="images")
        seen = survey(bound, None, denoising=self.op is None)
        data, noise = seen.screened.data, seen.noise
        if self.op is None:
            (values, level), weight = stabilised(data, noise), data.flat(usable_for_noise(data))
        else:
            values, (level, given) = data.y, weighed(data, noise, 0.0)
            weight = data.measured.expand_as(values) * (1.0 if given is None else given)
        if not (level > 1e-5 * values.abs().amax(1, keepdim=True)).all():
            raise ValueError("an image shows no noise, and so there is nothing to learn from it")
        shape = (-1, *bound.data_shape)
        pairs = (values / level).reshape(shape), weight.to(level.dtype).reshape(shape)
        return [_Frame(*pair) for pair in zip(*pairs, strict=True)]

    def _draw(self, frames: list[_Frame], random: Random) -> Example:
        op: Operator
        if self.op is None:
            first = frames[random.size((0, len(frames) - 1))]
            alike = [frame for frame in frames if frame.y.shape[:-2] == first.y.shape[:-2]]
            count = max(_CROPS_A_STEP // first.y.shape[:-2].numel(), 1)
            crops = [_crop(random, alike) for _ in range(_TRIES * count)]
            y, weight = map(torch.stack, zip(*crops, strict=True))
            best = weight.flatten(1).sum(1).argsort(descending=True, stable=True)[:count]
            y, weight, op = y[best], weight[best], Mask(torch.ones_like(y[0]))
        else:
            frame, op = frames[random.size((0, len(frames) - 1))], self.op
            y, weight = frame.y[None], frame.weight[None]
        nudge = random.normal(*y.shape)
        if y.is_complex():
            nudge = torch.complex(nudge, random.normal(*y.shape)) / 2**0.5
        return Example(y, op, weight, nudge * (weight > 0))


def _split(frame: _Frame) -> tuple[_Frame, _Frame]:
    if frame.y.shape[-2] > frame.y.shape[-1]:
        frame = _Frame(frame.y.mT, frame.weight.mT)
    height, width = frame.y.shape[-2:]
    if height < _CROP or width < 2 * _CROP:
        raise ValueError(
            f"images must have at least {_CROP} x {2 * _CROP} pixels, not {height} x {width}"
        )
    edge = width - max(round(_HELD_OUT_SHARE * width), _CROP)
    left, right = (
        _Frame(*(part[..., span] for part in frame)) for span in (slice(edge), slice(edge, None))
    )
    return left, right


def _crop(random: Random, frames: list[_Frame]) -> _Frame:
    frame = frames[random.size((0, len(frames) - 1))]
    top, left = (random.size((0, length - _CROP)) for length in frame.y.shape[-2:])
    turns = random.size((0, 3))
    window = (..., slice(top, top + _CROP), slice(left, left + _CROP))
    return _Frame(*(part[window].rot90(turns, (-2, -1)) for part in frame))
