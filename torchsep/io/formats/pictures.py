"""PNG, JPEG and BMP, and what all images share."""

import struct
import warnings
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
from PIL import Image, ImageOps

from torchsep.io.common import Choices, check_size, reading, start_of
from torchsep.io.dataset import Dataset

# TIFF's codes for CMYK, YCbCr and CIELAB, which Pillow turns into RGB at 8 bits.
CONVERTED = (5, 6, 8)
_END_OF_PNG_HEADER = 33
_INCH = 0.0254


class Colours(NamedTuple):
    """What `plain_colours` took away from pixels of a `shape`, `(..., colours, height, width)`."""

    shape: tuple[int, ...]
    alpha: np.ndarray | None = None

    def put_back(self, values: np.ndarray) -> np.ndarray:
        *others, count, height, width = self.shape
        pixels = values.reshape(*others, -1, height, width)
        if self.alpha is None:
            return np.broadcast_to(pixels, self.shape)
        pixels = np.broadcast_to(pixels, (*others, count - 1, height, width))
        return np.concatenate([pixels, self.alpha], -3)


class Picture(NamedTuple):
    """`details` are as Pillow takes them: the pixel size, the colour profile and the EXIF."""

    format: str
    colours: Colours
    details: dict[str, Any]


def read(path: Path, choices: Choices, notes: list[str]) -> Dataset:
    with reading(path, "an image"), warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        with Image.open(path, formats=["PNG", "JPEG", "TIFF", "BMP"]) as image:
            check_size(path, (*image.size, len(image.getbands())))
            frames = getattr(image, "n_frames", 1)
            upright: Image.Image = image
            # Pillow would cut a colour PNG of 16 bits to 8.
            if image.format == "PNG" and start_of(path)[24:25] == b"\x10":
                pixels = imagecodecs.png_decode(path.read_bytes())
            else:
                upright = ImageOps.exif_transpose(image)
                plain = upright.mode in ("L", "LA", "RGB", "RGBA")
                mode = "RGBA" if upright.has_transparency_data else "RGB"
                pixels = np.asarray(upright if plain else upright.convert(mode))
            kept = ["dpi", "exif"] + ["icc_profile"] * (image.mode not in ("CMYK", "LAB"))
            details = {key: upright.info[key] for key in kept if upright.info.get(key)}
            if "dpi" in details and upright.size != image.size:
                details["dpi"] = details["dpi"][::-1]
    pixels = np.atleast_3d(pixels).transpose(2, 0, 1)
    picture, colours = plain_colours(pixels, "SYX", len(pixels) in (2, 4), path, notes)
    return picture._replace(
        left_out=(f"all but the first of {frames} frames",) * (frames > 1),
        origin=Picture(image.format or "", colours, details),
    )


def is_alpha(band: np.ndarray) -> bool:
    """Programs call any fourth band alpha, infrared too. A real one is mostly opaque or clear."""
    shown = band[band != 0]
    return bool(2 * np.count_nonzero(shown == band.max()) >= shown.size)


def plain_colours(
    pixels: np.ndarray, axes: str, has_alpha: bool, path: Path, notes: list[str]
) -> tuple[Dataset, Colours]:
    """Of `(..., colours, height, width)`: without alpha, and with one colour if it is all grey.

    What is wholly transparent is not valid.
    """
    colours, valid = Colours(pixels.shape), None
    if has_alpha:
        pixels, alpha = pixels[..., :-1, :, :], pixels[..., -1:, :, :]
        colours = colours._replace(alpha=alpha)
        if alpha.min() != alpha.max():
            notes.append(f"{path}: left out the alpha channel")
            valid = alpha != 0
    if pixels.shape[-3] == 3 and (pixels == (grey := pixels[..., :1, :, :])).all():
        pixels = grey
    single = tuple(i for i, size in enumerate(pixels.shape[:-2]) if size == 1)
    axes = "".join(letter for i, letter in enumerate(axes) if i not in single)
    valid = None if valid is None else valid.squeeze(single)
    image = as_dataset(pixels.squeeze(single), axes, pixels.dtype)
    return image._replace(valid=valid), colours


def as_dataset(values: Any, axes: str, dtype: np.dtype) -> Dataset:
    white = np.iinfo(dtype).max if dtype.kind in "iu" else 1
    return Dataset("image", values, axes, white=white, deep=dtype.itemsize > 1)


def write_like(stem: Path, values: np.ndarray, data: Dataset) -> None:
    """As PNG in the place of JPEG, which would lose some of it."""
    kind, colours, details = data.origin
    pixels = colours.put_back(values)
    if kind in ("BMP", "TIFF"):
        suffix = {"BMP": "bmp", "TIFF": "tif"}[kind]
        Image.fromarray(_colours_last(pixels)).save(f"{stem}.{suffix}", **details)
    else:
        Path(f"{stem}.png").write_bytes(_png(pixels, details))


def write_png(
    path: Path, values: np.ndarray, like: Dataset, stretch: bool, full: float = 1.0
) -> tuple[float, float]:
    """Write `(colours, height, width)` from 0 to `full`, and NaN as black.

    It takes the values' own range instead if it would clip, or with `stretch`.

    Returns:
        The values that black and white stand for.
    """
    dtype = np.uint16 if like.deep else np.uint8
    top = np.iinfo(dtype).max
    black, white, slack = float(np.nanmin(values)), float(np.nanmax(values)), full * 0.5 / top
    if black == white or (black >= -slack and white <= full + slack and not stretch):
        black, white = 0.0, full
    levels = np.nan_to_num(np.rint((values - black) * (top / (white - black))))
    dpi = like.origin.details.get("dpi") if isinstance(like.origin, Picture) else None
    path.write_bytes(_png(levels.clip(0, top).astype(dtype), {"dpi": dpi}))
    return black, white


def _colours_last(pixels: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(pixels[0] if len(pixels) == 1 else pixels.transpose(1, 2, 0))


def _png(pixels: np.ndarray, details: dict[str, Any]) -> bytes:
    """Pillow writes no colours of 16 bits, and imagecodecs no details, so they are put in here."""
    chunks = []
    if dpi := details.get("dpi"):
        chunks.append(b"pHYs" + struct.pack(">IIB", *(round(dots / _INCH) for dots in dpi), 1))
    if profile := details.get("icc_profile"):
        chunks.append(b"iCCP" + b"profile\0\0" + zlib.compress(profile))
    if exif := details.get("exif"):
        chunks.append(b"eXIf" + exif.removeprefix(b"Exif\0\0"))
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    plain = bytes(imagecodecs.png_encode(_colours_last(pixels)))
    return b"".join([plain[:_END_OF_PNG_HEADER], *framed, plain[_END_OF_PNG_HEADER:]])
