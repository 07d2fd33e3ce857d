"""One output folder of a command, and what an earlier run has left in it."""

import json
import re
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from torchsep.cli import check_unused
from torchsep.io.atomic import check_writable, remove_abandoned

_OUTPUT = re.compile(
    r"source_\d+\.(wav|png)|sources(_raw|-epo|-eve)(-\d+)?\.fif|mixing\.(csv|npy)|report\.json|"
    r"sources\.(csv|npy|npz|mat|h5|hdf5|png|hdr|img|(ome\.)?tif|nii(\.gz)?|edf|bdf|vhdr|vmrk|eeg|"
    r"set|hea|dat|atr|f?qrs|ann|apn|ari|ecg|st|pu|man)|valid\.png|"
    r"restored(\.\w+)+|comparison\.png"
)


class Job(NamedTuple):
    """What a command does with `options.inputs`, as one recording.

    Attributes:
        check: Refuses options that no file could succeed with.
        write: Fills the folder `options.out`, and returns the names of its files.
    """

    check: Callable[[Namespace], object]
    write: Callable[[Namespace], list[str]]


def write_into(folder: Path, options: Namespace, job: Job) -> None:
    check_folder(folder)
    read = filter(None, [*options.inputs, *map(vars(options).get, ("mixing", "weights", "psf"))])
    inputs = {Path(name).expanduser().resolve() for name in read}
    held = [*folder.glob("*"), *folder.glob("low_rank/*"), *folder.glob("outliers/*")]
    earlier = [path for path in sorted(held) if _OUTPUT.fullmatch(path.name)]
    for path in earlier:
        if path.resolve() in inputs:
            raise FileExistsError(
                f"{path} is an input, and could be overwritten; choose another --out"
            )
        check_unused(path, options.force)
    check_writable(folder)
    remove_abandoned(folder)
    listed = reported(folder, "files")
    written = job.write(Namespace(**vars(options) | {"out": folder}))
    # An earlier run's extra sources would pass for this one's.
    for path in earlier:
        if (name := path.relative_to(folder).as_posix()) in listed and name not in written:
            path.unlink()
    print(f"Wrote {', '.join(written)} to {folder}")


def check_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"--out must name a folder, but {folder} is a file")


def reported(folder: Path, key: str) -> list[str]:
    """The "files" or the "inputs" of an earlier run; none if it left no report."""
    try:
        report = json.loads((folder / "report.json").read_text(encoding="utf-8"))
        return [str(name) for name in report[key]]
    except (OSError, ValueError, KeyError, TypeError):
        return []
