"""`torchsep check`: its arguments."""

from torchsep.cli import Parser


def run(command: str, arguments: list[str]) -> None:
    parser = Parser(
        prog="torchsep check",
        description="Run every solver and shipped network on small problems with known answers: in "
        "float32 and float64, with TF32 off and on, forward and backward. Each is compared with "
        "the truth and with the CPU.",
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="check only these, such as VAMP")
    parser.add_argument("--device", default="cpu", help="cpu, cuda, cuda:1, ...")
    options = parser.parse_args(arguments)

    from torchsep.cli.check.report import check

    check(options.device, options.names)
