"""`torchsep enhance`: its arguments."""

from argparse import Namespace

from torchsep.cli import Parser
from torchsep.cli.each import add_job_arguments, run_job
from torchsep.cli.folder import Job


def run(command: str, arguments: list[str]) -> None:
    parser = Parser(
        prog="torchsep enhance",
        description="Count the talkers in a recording, separate them, and remove the echoes and "
        "the noise. Each talker comes out as source_N.wav, beside report.json.",
    )
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="a sound file, or one for each microphone")
    add_job_arguments(parser)
    add("--sources", type=int, metavar="N", help="the number of talkers; by default it is counted")
    add("--columns", metavar="A,B,...", help="the microphones to use, by number from 1")
    add("--plot", action="store_true", help="draw the recording and the talkers in sources.png")
    options = parser.parse_intermixed_args(arguments)
    if options.sources is not None and options.sources < 1:
        parser.error("--sources must be at least 1")
    run_job(Job(_check, _write), options)


def _check(options: Namespace) -> None:
    from torchsep.cli.devices import available_device

    available_device(options.device)


def _write(options: Namespace) -> list[str]:
    from torchsep.cli.enhance.job import enhance_files

    return enhance_files(options)
