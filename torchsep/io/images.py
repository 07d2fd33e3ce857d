"""PNG, JPEG and TIFF."""

import warnings
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np
import tifffile
from PIL import Image, ImageOps

from torchsep.io.common import check_finite, check_size, reading

_PLAIN_TIFF = (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.RGB)


class Picture(NamedTuple):
    """`values (pages, colours, height, width)` has white at 1; `deep` if it had over 8 bits."""

    values: np.ndarray
    deep: bool


def read_image(path: Path, notes: list[str]) -> Picture:
    with path.open("rb") as file:
        start = file.read(26)
    pixels = _read_tiff(path) if start[:2] in (b"II", b"MM") else None
    if pixels is None:
        # Pillow would cut a colour PNG of 16 bits to 8.
        pixels = _read_with_pillow(path, start.startswith(b"\x89PNG") and start[24:25] == b"\x10")
    if pixels.shape[1] in (2, 4):
        if pixels[:, -1].min() != pixels[:, -1].max():
            notes.append(f"{path}: left out the alpha channel")
        pixels = pixels[:, :-1]
    if pixels.shape[1] == 3 and (pixels == pixels[:, :1]).all():
        pixels = pixels[:, :1]
    check_finite(path, pixels)
    white = np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else 1
    return Picture(pixels.astype(np.float32) / np.float32(white), pixels.dtype.itemsize > 1)


def _read_tiff(path: Path) -> np.ndarray | None:
    """None for a palette or another colour space, which Pillow converts."""
    with reading(path, "a TIFF image"), tifffile.TiffFile(path) as file:
        first, series = file.pages.first, file.series
        if first.photometric not in _PLAIN_TIFF:
            return None
        series = [part for part in series if part.shape == series[0].shape]
        check_size(path, (len(series), *series[0].shape))
        pixels, axes = np.stack([part.asarray() for part in series]), series[0].axes
        if "S" in axes:
            pixels = np.moveaxis(pixels, 1 + axes.index("S"), -3)
        # Samples that are not colours or alpha are bands, which count as pages.
        alpha = any(sample != 0 for sample in first.extrasamples)
        bands = first.photometric != tifffile.PHOTOMETRIC.RGB and not alpha
        colours = 1 if bands or "S" not in axes else pixels.shape[-3]
        return pixels.reshape(-1, colours, *pixels.shape[-2:])


def _read_with_pillow(path: Path, deep_png: bool) -> np.ndarray:
    with reading(path, "an image"), warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        with Image.open(path, formats=["PNG", "JPEG", "TIFF", "BMP"]) as image:
            check_size(path, (*image.size, len(image.getbands())))
            if deep_png:
                pixels = imagecodecs.png_decode(path.read_bytes())
            else:
                upright = ImageOps.exif_transpose(image)
                plain = upright.mode in ("L", "LA", "RGB", "RGBA")
                pixels = np.asarray(upright if plain else upright.convert("RGBA"))
    return np.atleast_3d(pixels).transpose(2, 0, 1)[None]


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
