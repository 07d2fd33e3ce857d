"""PNG, JPEG and BMP, and what all images share."""

import warnings
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image, ImageOps

from torchsep.io.common import Choices, check_finite, check_size, reading
from torchsep.io.dataset import Dataset

# TIFF's codes for CMYK, YCbCr and CIELAB, which Pillow turns into RGB at 8 bits.
CONVERTED = (5, 6, 8)


def read(path: Path, choices: Choices, notes: list[str]) -> Dataset:
    with reading(path, "an image"), warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        with path.open("rb") as file:
            start = file.read(26)
        with Image.open(path, formats=["PNG", "JPEG", "TIFF", "BMP"]) as image:
            check_size(path, (*image.size, len(image.getbands())))
            frames = getattr(image, "n_frames", 1)
            # Pillow would cut a colour PNG of 16 bits to 8.
            if start.startswith(b"\x89PNG") and start[24:25] == b"\x10":
                pixels = imagecodecs.png_decode(path.read_bytes())
            else:
                upright = ImageOps.exif_transpose(image)
                plain = upright.mode in ("L", "LA", "RGB", "RGBA")
                pixels = np.asarray(upright if plain else upright.convert("RGBA"))
    pixels = plain_colours(np.atleast_3d(pixels).transpose(2, 0, 1), path, notes)
    picture = as_dataset(path, pixels, "SYX", pixels.dtype.itemsize > 1)
    return picture._replace(left_out=(f"all but the first of {frames} frames",) * (frames > 1))


def plain_colours(pixels: np.ndarray, path: Path, notes: list[str]) -> np.ndarray:
    """`(..., colours, height, width)` without alpha, and with one colour if it is all grey."""
    if pixels.shape[-3] in (2, 4):
        if pixels[..., -1, :, :].min() != pixels[..., -1, :, :].max():
            notes.append(f"{path}: left out the alpha channel")
        pixels = pixels[..., :-1, :, :]
    grey = pixels[..., :1, :, :]
    return grey if pixels.shape[-3] == 3 and (pixels == grey).all() else pixels


def as_dataset(path: Path, pixels: np.ndarray, axes: str, deep: bool) -> Dataset:
    """With white at 1, and without the axes that have one entry."""
    check_finite(path, pixels)
    white = np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else 1
    kept = [i for i, size in enumerate(pixels.shape) if size > 1 or axes[i] in "YX"]
    values = pixels.reshape([pixels.shape[i] for i in kept]).astype(np.float32) / np.float32(white)
    return Dataset("image", values, "".join(axes[i] for i in kept), deep=deep)


def write_png(path: Path, values: np.ndarray, deep: bool, stretch: bool) -> tuple[float, float]:
    """Write `(colours, height, width)`, over the full range if it would clip or with `stretch`.

    Returns:
        The values that black and white stand for.
    """
    dtype = np.uint16 if deep else np.uint8
    top = np.iinfo(dtype).max
    black, white = float(values.min()), float(values.max())
    if black == white or (black >= -0.5 / top and white <= 1 + 0.5 / top and not stretch):
        black, white = 0.0, 1.0
    pixels = np.rint((values - black) * (top / (white - black))).clip(0, top).astype(dtype)
    pixels = pixels[0] if len(pixels) == 1 else pixels.transpose(1, 2, 0)
    path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
    return black, white
