"""GeoTIFF, through rasterio."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchsep.io.common import optional, reading
from torchsep.io.dataset import Channel, Dataset, Unread, equal_to
from torchsep.io.formats import pictures

_JUDGED_SIDE = 1024


class Ground(NamedTuple):
    """Where a file's pixels lie, as `rasterio.open` takes it.

    Attributes:
        bands: The numbers of those that hold values; none if tifffile read them.
        full: The largest stored value, if they are integers that are taken as they are.
    """

    path: Path
    place: dict[str, Any]
    tags: dict[str, str]
    bands: Sequence[int] = ()
    full: float = 1.0


@contextmanager
def _opened(path: Path, mode: str = "r", **profile: Any) -> Iterator[Any]:
    rasterio = optional("rasterio", "files", "reading GeoTIFF")
    # Without side files a written one is whole by itself.
    settings = {"GDAL_TIFF_INTERNAL_MASK": True} | (
        {} if mode == "r" else {"GDAL_PAM_ENABLED": False}
    )
    with warnings.catch_warnings(), rasterio.Env(**settings):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path.absolute(), mode, driver="GTiff", **profile) as file:
            yield file


def read(path: Path, notes: list[str]) -> Dataset:
    optional("rasterio", "files", "reading GeoTIFF")
    with reading(path, "a GeoTIFF"), _opened(path) as file:
        roles, alpha = [role.name for role in file.colorinterp], None
        if "alpha" in roles[1:]:
            alpha = roles.index("alpha", 1) + 1
            size = tuple(min(side, _JUDGED_SIDE) for side in file.shape)
            if not pictures.is_alpha(file.read(alpha, out_shape=size)):
                notes.append(
                    f"{path}: band {alpha} is called alpha, but holds an image, and was kept"
                )
                alpha = None
        bands = [band for band in file.indexes if band != alpha]
        channels = tuple(_channel(file, band) for band in bands)
        gain, offset = (np.array(each)[np.array(bands) - 1] for each in (file.scales, file.offsets))
        mark, masked, shape = file.nodata, _has_mask(file), (len(bands), *file.shape)
        dtype = np.dtype(file.dtypes[0].replace("complex_int16", "complex64"))
        ground = _ground(path, file)._replace(bands=bands)
    flat = len(bands) == 1

    def load(index: tuple[Any, ...]) -> np.ndarray:
        with reading(path, "a GeoTIFF"), _opened(path) as file:
            values = file.read([bands[i] for i in index[0]] if index else bands)
            empty = np.zeros(values.shape, bool) if mark is None else equal_to(values, mark)
            empty |= masked and file.read_masks(bands[0]) == 0
            if alpha and (opacity := file.read(alpha)).any():
                empty |= opacity == 0
        both = np.ma.array(values, mask=empty)
        return both[0] if flat else both

    if (gain != 1).any() or offset.any():
        notes.append(f"{path}: applied its bands' scales and offsets")
    elif dtype.kind in "iu":
        ground = ground._replace(full=np.iinfo(dtype).max)
    colours = [roles[band - 1] for band in bands] == ["red", "green", "blue"]
    return Dataset(
        "image",
        Unread(shape[flat:], load, () if flat else (0,)),
        ("SYX" if colours else "CYX")[flat:],
        channels,
        no_data=mark,
        gain=gain.reshape(-1, *[1] * (2 - flat)),
        offset=offset.reshape(-1, *[1] * (2 - flat)),
        deep=dtype.itemsize > 1,
        left_out=(f"band {alpha} as alpha",) * bool(alpha),
        grid=tuple(np.round(ground.place["transform"] or (), 6)),
        origin=ground,
    )


def placed(path: Path, image: Dataset) -> Dataset:
    """An image of several pages or with a palette, of which GDAL gives only the georeference."""
    optional("rasterio", "files", "reading GeoTIFF")
    image = image.loaded(path)
    with reading(path, "a GeoTIFF"), _opened(path) as file:
        ground, mark = _ground(path, file)._replace(full=image.white), file.nodata
        if file.colorinterp[0].name == "palette":  # the mark is an entry of it
            mark, valid = None, file.read_masks(1) != 0
        else:
            valid = np.True_ if mark is None else ~equal_to(image.values, mark)
    valid = np.broadcast_to(
        valid if image.valid is None else valid & image.valid, image.values.shape
    )
    return image._replace(valid=valid, no_data=mark, white=1, origin=ground)


def _has_mask(file: Any) -> bool:
    return [flag.name for flag in file.mask_flag_enums[0]] == ["per_dataset"]


def _ground(path: Path, file: Any) -> Ground:
    points, of_points = file.gcps
    place = {"crs": file.crs or of_points, "gcps": points or None, "rpcs": file.rpcs}
    place["transform"] = None if file.transform.is_identity else file.transform
    return Ground(path, place, file.tags())


def _channel(file: Any, band: int) -> Channel:
    tags = {key.lower(): value for key, value in file.tags(band).items()}
    wavelength = 0.0
    with suppress(ValueError):
        stated = file.tags(band, ns="IMAGERY").get("CENTRAL_WAVELENGTH_UM", 0)
        wavelength = float(tags.get("wavelength", stated))
    bad = "as marked bad" * (tags.get("bbl") == "0")
    return Channel(
        file.descriptions[band - 1] or "", file.units[band - 1] or "", wavelength, bad=bad
    )


@contextmanager
def _created(path: Path, shape: Sequence[int], ground: Ground, **profile: Any) -> Iterator[Any]:
    sizes = dict(zip(("count", "height", "width"), shape, strict=True))
    packing = {"compress": "deflate", "bigtiff": "if_safer"}
    with _opened(path, "w", **sizes, **packing, **ground.place, **profile) as file:
        yield file


def write(path: Path, sources: np.ndarray, names: Sequence[str], ground: Ground) -> None:
    """A band of floats for each source, or for each of its colours."""
    bands = sources.reshape(-1, *sources.shape[-2:]).astype(np.float32)
    with _created(path, bands.shape, ground, dtype="float32", nodata=np.nan) as file:
        kept = ("AREA_OR_POINT", "TIFFTAG_DATETIME")
        file.update_tags(**{key: ground.tags[key] for key in kept if key in ground.tags})
        file.descriptions = [name for name in names for _ in range(len(bands) // len(names))]
        file.write(bands)


def write_like(stem: Path, values: np.ndarray, data: Dataset) -> None:
    ground, bands = data.origin, values.reshape(-1, *values.shape[-2:])
    with _opened(ground.path) as old:
        shape = (old.count if ground.bands else len(bands), *old.shape)
        kind = "rgb" if "S" in data.axes and len(bands) == 3 else "minisblack"
        profile = {"dtype": bands.dtype, "nodata": data.no_data, "photometric": kind}
        with _created(Path(f"{stem}.tif"), shape, ground, **profile) as new:
            new.update_tags(**ground.tags)
            if ground.bands:
                _copy_bands(old, new, ground.bands)
            new.write(bands, ground.bands or None)
            if _has_mask(old) or old.colorinterp[0].name == "palette":
                new.write_mask(old.read_masks(1))


def _copy_bands(old: Any, new: Any, but_for: Sequence[int]) -> None:
    """What describes each band, and the values of the alpha band."""
    for key in ("colorinterp", "scales", "offsets"):
        setattr(new, key, getattr(old, key))
    for band in old.indexes:
        new.set_band_description(band, old.descriptions[band - 1] or "")
        new.set_band_unit(band, old.units[band - 1] or "")
        new.update_tags(
            band, **{k: v for k, v in old.tags(band).items() if not k.startswith("STATISTICS_")}
        )
        new.update_tags(band, ns="IMAGERY", **old.tags(band, ns="IMAGERY"))
    for band in set(old.indexes) - set(but_for):
        new.write(old.read(band), band)
