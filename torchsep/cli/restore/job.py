"""`torchsep restore`: from the input file to the output folder."""

import json
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsep.cli import progress, say
from torchsep.cli.devices import available_device
from torchsep.imaging.plug_and_play import PlugAndPlay
from torchsep.io.images import Image, read_image, read_kernel, write_image
from torchsep.io.outputs import Folder
from torchsep.io.shipped import load_named
from torchsep.signals.images.camera import Camera
from torchsep.signals.images.restoration import Restoration, Wishes, through_camera

# So many values are restored at a time, of a file that holds many frames.
_GROUP_VALUES = 2**22
# The axes that may be a stack's depth, the likeliest first.
_DEPTHS = "ZIQ"


def read_options(options: Namespace) -> tuple[torch.device, Camera, PlugAndPlay | None]:
    device, camera, solver = available_device(options.device), Camera(), None
    if options.psf:
        try:
            camera = Camera.of(torch.from_numpy(read_kernel(options.psf)).to(device))
        except (TypeError, ValueError) as error:
            raise ValueError(f"--psf {options.psf}: {error}") from None
    if options.weights:
        solver = load_named(options.weights, PlugAndPlay).to(device)
    return device, camera, solver


def restore_file(options: Namespace) -> list[str]:
    """Returns the names of the files written."""
    device, camera, solver = read_options(options)
    with progress.waiting("reading"):
        image = read_image(options.inputs[0], options.variable)
    for note in image.notes:
        say(f"note: {note}")
    order, dimensions = _item_axes(image, camera.volume)
    moved = np.where(image.valid, image.values, np.nan).transpose(order)
    items = torch.from_numpy(np.ascontiguousarray(moved.reshape(-1, *moved.shape[-dimensions:])))
    if camera.psf is not None:
        camera = camera._replace(psf=camera.psf.to(items.real.dtype))
    # A band or frame without any data stays as it is.
    groups = items.isfinite().flatten(1).any(1).nonzero()[:, 0]
    groups = groups.split(max(_GROUP_VALUES // items[0].numel(), 1))

    restored, parts = items.clone(), []
    with progress.counting("restoring", sum(map(len, groups)), "image") as bar:
        for group in groups:

            def counted(tiles: list[Any], images: int = len(group)) -> Iterator[Any]:
                for tile in tiles:
                    yield tile
                    bar.update(images / len(tiles))

            wishes = Wishes(options.noise_std, None, solver, counted)
            found = through_camera(items[group].to(device), camera, wishes)
            restored[group] = found.images.cpu()
            parts.append(found._replace(images=restored[:0]))

    values = restored.numpy().reshape(moved.shape).transpose(np.argsort(order))
    report = _report(options, image, parts, values)
    with Folder(options.out) as folder:
        report_path = folder.file("report.json")
        folder.adopt(lambda scratch: write_image(scratch / "restored", values, image))
        if options.plot:
            from torchsep.cli import figures

            shown = [_plane(part[groups[0][0]], camera.volume) for part in (items, restored)]
            figures.draw_comparison(folder.file("comparison.png"), *shown)
        report["files"] = [*folder.names[1:], folder.names[0]]
        report_path.write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
    for warning in report["warnings"]:
        say(f"warning: {warning}")
    return report["files"]


def _item_axes(image: Image, volume: bool) -> tuple[list[int], int]:
    """An order of the axes that ends in those of one picture or stack, and their number."""
    axes, own = image.axes, [image.axes.rindex("Y"), image.axes.rindex("X")]
    if volume:
        depths = [axes.rindex(letter) for letter in _DEPTHS if letter in axes]
        if not depths:
            raise ValueError(
                f"--psf is a volume, but the image has the axes {axes}, of which none is a depth"
            )
        own.insert(0, depths[0])
    elif "S" in axes and image.values.shape[axes.index("S")] <= 4:
        own.insert(0, axes.index("S"))
    return [axis for axis in range(len(axes)) if axis not in own] + own, len(own)


def _report(
    options: Namespace, image: Image, parts: list[Restoration], values: np.ndarray
) -> dict[str, Any]:
    def each(name: str) -> list[Any]:
        return torch.cat([getattr(part, name) for part in parts]).tolist()

    # Values without data are in the notes already.
    told = [told for part in parts for told in part.warnings if "NaN or Inf" not in told]
    if image.dtype.kind in "iu":
        limits = np.iinfo(image.dtype)
        beyond = (values > limits.max + 0.5) & (image.values < limits.max) & image.valid
        if (count := np.count_nonzero(beyond)) > 1e-4 * values.size:
            told.append(f"{count:,} values came out too large for {image.dtype}, and were clipped")
    return {
        "methods": list(dict.fromkeys(name for part in parts for name in part.methods)),
        "axes": image.axes,
        "shape": list(image.values.shape),
        **{name: each(name) for name in ("noise_std", "photon", "nonnegative")},
        "invalid_values": int(np.count_nonzero(~image.valid)),
        "inputs": options.inputs,
        "psf": options.psf,
        "weights": options.weights,
        "notes": image.notes,
        "warnings": list(dict.fromkeys(told)),
    }


def _plane(item: Tensor, volume: bool) -> np.ndarray:
    """Of a stack, the largest value along its depth; of other than three colours, the first."""
    item = item.abs() if item.is_complex() else item
    item = item.nan_to_num(-torch.inf).amax(0) if volume else item
    return (item[0] if item.ndim == 3 and len(item) != 3 else item).numpy()
