"""What a TIFF says about its channels and its pixels' sizes, in the ways of OME, ImageJ and LSM."""

import re
from typing import Any, NamedTuple

import numpy as np
import tifffile
from tifffile import RESUNIT

from torchsep.io.dataset import Channel

_MICROMETRES = {"nm": 1e-3, "um": 1, "µm": 1, "micron": 1, "mm": 1e3, "cm": 1e4, "inch": 25_400}
_RESOLUTION_UNITS: dict[int, str] = {RESUNIT.CENTIMETER: "cm", RESUNIT.INCH: "inch"}
_SECONDS = {"ms": 1e-3, "msec": 1e-3, "s": 1, "sec": 1, "min": 60, "h": 3600, "hr": 3600}
_OME_SIZES = re.compile(r"(PhysicalSize[XYZ]|TimeIncrement)(Unit)?")
_IMAGEJ_SIZES = "unit yunit zunit spacing finterval tunit fps xorigin yorigin zorigin"


class Sizes(NamedTuple):
    """The steps in space and time, as arguments of `tifffile.imwrite` and as its `metadata`."""

    tags: dict[str, Any]
    ome: dict[str, Any]
    imagej: dict[str, Any]


def channels_of(file: tifffile.TiffFile, count: int) -> tuple[Channel, ...]:
    """Their names and wavelengths, where the metadata give them for so many."""
    names: Any = []
    wavelengths: Any = []
    if file.is_lsm:
        details = file.lsm_metadata or {}
        names = (details.get("ChannelColors") or {}).get("ColorNames", [])
        wavelengths = 1e9 * np.reshape(details.get("ChannelWavelength", []), (-1, 2)).mean(1)
    elif file.is_ome:
        channels = _ome_image(file)["Pixels"].get("Channel", [])
        channels = channels if isinstance(channels, list) else [channels]
        names = [str(channel.get("Name", "")) for channel in channels]
        wavelengths = [channel.get("EmissionWavelength", 0) for channel in channels]
    elif file.is_imagej:
        # There is a label for every plane, and the channels come first.
        labels = (file.imagej_metadata or {}).get("Labels") or []
        names = [label.partition("\n")[0] for label in labels[:count]]
        names = names * (len(set(names)) == count)
    names = names if len(names) == count else [""] * count
    wavelengths = wavelengths if len(wavelengths) == count else [0] * count
    return tuple(Channel(n, wavelength=float(w)) for n, w in zip(names, wavelengths, strict=True))


def sizes_of(file: tifffile.TiffFile) -> Sizes:
    page, tags, ome, imagej = file.series[0].keyframe, {}, {}, {}
    if "XResolution" in page.tags and np.all(np.array(page.resolution) > 0):
        tags = {"resolution": page.resolution, "resolutionunit": page.resolutionunit}
    unit = _RESOLUTION_UNITS.get(page.resolutionunit, "")
    if file.is_imagej:
        details = file.imagej_metadata or {}
        imagej = {key: details[key] for key in _IMAGEJ_SIZES.split() if key in details}
        unit = str(imagej.get("unit", unit)).replace("\\u00B5", "u").removesuffix("s")
    if tags and unit in _MICROMETRES:
        steps = [1 / page.resolution[0], 1 / page.resolution[1], imagej.get("spacing", 0)]
        ome = {
            f"PhysicalSize{a}": s * _MICROMETRES[unit] for a, s in zip("XYZ", steps, strict=True)
        }
    ome["TimeIncrement"] = imagej.get("finterval", 0) * _SECONDS.get(imagej.get("tunit", "s"), 0)
    if file.is_lsm:
        details = file.lsm_metadata or {}
        used = "XY" + "Z" * (details.get("DimensionZ", 1) > 1)
        ome = {f"PhysicalSize{axis}": 1e6 * details.get(f"VoxelSize{axis}", 0) for axis in used}
        ome["TimeIncrement"] = details.get("TimeIntervall", 0)
    elif file.is_ome:
        image = _ome_image(file)
        ome = {key: value for key, value in image["Pixels"].items() if _OME_SIZES.fullmatch(key)}
        ome["AcquisitionDate"] = image.get("AcquisitionDate")
    return Sizes(tags, {key: value for key, value in ome.items() if value}, imagej)


def calibration_of(file: tifffile.TiffFile) -> dict[str, Any]:
    """ImageJ's straight line from stored to physical values, `c0 + c1 * stored`, if any."""
    details = file.imagej_metadata or {}
    if details.get("cf") != 0 or not {"c0", "c1"} <= details.keys():
        return {}
    return {key: details[key] for key in ("cf", "c0", "c1", "vunit") if key in details}


def _ome_image(file: tifffile.TiffFile) -> dict[str, Any]:
    image = tifffile.xml2dict(file.ome_metadata or "")["OME"]["Image"]
    return image[0] if isinstance(image, list) else image
