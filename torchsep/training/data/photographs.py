"""A folder of images, held in memory and divided between the splits."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchsep.io import formats
from torchsep.io.common import Choices
from torchsep.training.data.drawn import SPLITS, divide_between_splits
from torchsep.training.data.random import Random

_SUFFIXES = f"{formats.SUFFIXES['pictures']} {formats.SUFFIXES['tiff']}".split()
# The photographs in scikit-image's wheel that its documentation gives as CC0 or public domain.
# Each is named as often as it should be drawn: objects teach more than textures.
_FREE = (
    *["astronaut.png"] * 6,
    *["camera.png", "coffee.png"] * 4,
    *["chelsea.png", "coins.png", "rocket.jpg"] * 2,
    *["brick.png", "gravel.png", "ihc.png", "retina.jpg", "text.png"],
)
# By how much a crop is made smaller. Small copies of a photograph are sharper and busier.
_REDUCTIONS = (0.6, 3.0)


class Photographs:
    """Every image under `folder`, or with None the free photographs of scikit-image."""

    def __init__(self, folder: str | None, size: int, held_out: float) -> None:
        images = [_read(path) for path in (_free_paths() if folder is None else _paths(folder))]
        self._images = [image for image in images if min(image.shape[1:]) >= size]
        if not self._images:
            raise ValueError(f"{folder} holds no image of at least {size} x {size} pixels")
        self._members = divide_between_splits(len(self._images), held_out)
        if folder is None:  # too few to spare any
            self._members = dict.fromkeys(SPLITS, np.arange(len(images)))
        self.size = size

    def draw(self, random: Random, split: str, count: int) -> Tensor:
        """Grey crops `(count, size, size)`. Each is the busier of two, as sky teaches little."""
        members = self._members[split]
        chosen = [self._images[members[random.size((0, len(members) - 1))]] for _ in range(count)]
        crops = torch.stack([self._crop(random, image) for image in 2 * chosen])
        detail = crops.diff(dim=1).square().mean((1, 2)) + crops.diff(dim=2).square().mean((1, 2))
        second = (detail[count:] > detail[:count])[:, None, None]
        return torch.where(second, crops[count:], crops[:count]).to(random.device)

    def _crop(self, random: Random, image: Tensor) -> Tensor:
        reduction = random.level(_REDUCTIONS)
        reduction = 1 if 0.8 < reduction < 1.1 else reduction
        side = min(round(self.size * reduction), *image.shape[1:])
        top, left = (random.size((0, length - side)) for length in image.shape[1:])
        crop = image[:, top : top + side, left : left + side].float()
        if len(crop) != 3:  # the slices of a stack, or bands, need not look alike
            crop = crop[None, random.size((0, len(crop) - 1))]
        shares = torch.tensor([random.level((0.1, 1)) for _ in crop])
        grey = torch.tensordot(shares / shares.sum(), crop, 1)[None, None]
        grey = functional.interpolate(grey, self.size, mode="bicubic", antialias=True)[0, 0]
        grey = grey.rot90(random.size((0, 3)))
        return grey.T if random.size((0, 1)) else grey


def _read(path: Path) -> Tensor:
    """Planes `(planes, height, width)` whose largest value is 1, in half precision to save room."""
    dataset = formats.read(path, Choices(), [])
    values = np.moveaxis(dataset.values, [dataset.axes.index(axis) for axis in "YX"], (-2, -1))
    planes = values.reshape(-1, *values.shape[-2:]) / (np.abs(values).max() or 1)
    return torch.from_numpy(planes.astype(np.float16))


def _paths(folder: str) -> list[Path]:
    root = Path(folder).expanduser()
    if not root.is_dir():
        raise FileNotFoundError(f"there is no folder {root}; give one that holds images")
    named = (path for path in root.rglob("*") if path.suffix.lower() in _SUFFIXES)
    return sorted(path for path in named if not path.name.startswith("."))


def _free_paths() -> list[Path]:
    package = find_spec("skimage")
    if package is None or package.origin is None:
        raise ImportError(
            "without a folder, the images are scikit-image's: pip install scikit-image"
        )
    return [Path(package.origin).parent / "data" / name for name in _FREE]
