"""A command's `--each`: many files, each by itself."""

import os
import traceback
import warnings
from argparse import ArgumentParser, Namespace
from itertools import compress
from pathlib import Path

from torchsep.cli import about, say, say_error
from torchsep.cli.folder import Job, check_folder, reported, write_into
from torchsep.io.atomic import check_writable

_NAMED_FAILURES = 10


def add_job_arguments(parser: ArgumentParser) -> None:
    """Those that `run_job` reads."""
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="the folder to write to")
    add(
        "--each",
        action="store_true",
        help="take each INPUT by itself, into DIR/<its stem>, and skip those that are finished; "
        "under torchrun or SLURM, the processes share the files",
    )
    add("--device", default="cpu", help="cpu, cuda, cuda:1, ...")
    add("--force", action="store_true", help="replace the output of an earlier run")


def run_job(job: Job, options: Namespace) -> None:
    """Into the folder `--out`, or with `--each` into a folder there for every input."""
    (_write_each if options.each else write_into)(Path(options.out).expanduser(), options, job)


def _write_each(folder: Path, options: Namespace, job: Job) -> None:
    from torchsep.cli.team import team  # which loads torch

    check_folder(folder)
    check_writable(folder)
    names = _distinct(options.inputs)
    with team() as processes:
        options.device = processes.device(options.device)
        job.check(options)
        own = names[processes.rank :: processes.size]
        lost = {name for name in own if not _attempt(name, folder, options, job)}
        # torchrun stops all processes as soon as one fails, so none leaves before the last is done.
        failed = list(compress(names, processes.in_any([name in lost for name in names])))
    if failed:
        listed = ", ".join(failed[:_NAMED_FAILURES]) + ", ..." * (len(failed) > _NAMED_FAILURES)
        raise ValueError(f"{len(failed)} of {len(names)} files failed: {listed}")


def _distinct(names: list[str]) -> list[str]:
    by_stem: dict[str, str] = {}
    for name in names:
        # Some file systems ignore case.
        other = by_stem.setdefault(Path(name).stem.casefold(), name)
        if _whole_path(other) != _whole_path(name):
            raise ValueError(
                f"{other} and {name} would share an output folder; rename one, or put them "
                "into different --out folders"
            )
    return list(by_stem.values())


def _whole_path(name: str) -> str:
    return os.path.abspath(os.path.expanduser(name))


def _attempt(name: str, folder: Path, options: Namespace, job: Job) -> bool:
    # Entering catch_warnings makes Python repeat a warning that an earlier file has had too.
    with about(name), warnings.catch_warnings():
        try:
            _write(_whole_path(name), folder, options, job)
        except Exception as error:
            if os.environ.get("TORCHSEP_DEBUG"):
                traceback.print_exc()
            say_error(error)
            return False
    return True


def _write(path: str, parent: Path, options: Namespace, job: Job) -> None:
    if (stem := Path(path).stem) in ("", ".", ".."):
        raise ValueError("its name gives no name for an output folder; rename it")
    folder = parent / stem
    inputs, files = reported(folder, "inputs"), reported(folder, "files")
    if inputs and not options.force:
        if [os.path.realpath(each) for each in inputs] != [os.path.realpath(path)]:
            raise FileExistsError(
                f"{folder} holds the sources of {', '.join(inputs)}; add --force to replace them"
            )
        if all((folder / name).exists() for name in files):
            say(f"skipped, since {folder} is finished")
            return
    write_into(folder, Namespace(**vars(options) | {"inputs": [path], "force": True}), job)
