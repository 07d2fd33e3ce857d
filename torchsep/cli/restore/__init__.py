"""`torchsep restore`: its arguments."""

import math
from argparse import Namespace

from torchsep.cli import Parser
from torchsep.cli.each import add_job_arguments, run_job
from torchsep.cli.folder import Job


def run(command: str, arguments: list[str]) -> None:
    parser = Parser(
        prog="torchsep restore",
        description="Remove the noise from an image or stack, and with --psf the blur too. It "
        "comes out as restored.<suffix>, in the input's format and range, beside report.json.",
    )
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="a picture, TIFF, NIfTI, ENVI cube or array")
    add_job_arguments(parser)
    add("--psf", metavar="FILE", help="a point spread function of 2 or 3 dimensions, centred")
    add("--noise-std", type=float, metavar="LEVEL", help="as stored; by default it is measured")
    add("--weights", metavar="NAME", help="a pretrained name or a weights file, as from finetune")
    add("--variable", metavar="NAME", help="the array to take, if the file has several")
    add("--plot", action="store_true", help="draw the image before and after in comparison.png")
    options = parser.parse_intermixed_args(arguments)
    if len(options.inputs) > 1 and not options.each:
        parser.error("give one INPUT, or add --each")
    if options.noise_std is not None and not 0 <= options.noise_std < math.inf:
        parser.error("--noise-std must be finite and at least 0")
    run_job(Job(_check, _write), options)


def _check(options: Namespace) -> None:
    from torchsep.cli.restore.job import read_options

    read_options(options)


def _write(options: Namespace) -> list[str]:
    from torchsep.cli.restore.job import restore_file

    return restore_file(options)
