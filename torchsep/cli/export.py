"""`torchsep export`."""

from torchsep.cli import Parser, check_unused


def run(command: str, arguments: list[str]) -> None:
    parser = Parser(
        prog="torchsep export",
        description="Write the solver in a training checkpoint as a file that ts.load reads.",
    )
    parser.add_argument("checkpoint", help="a .ckpt file from torchsep fit")
    parser.add_argument(
        "--out", required=True, metavar="FILE", help="the .safetensors file to write"
    )
    parser.add_argument("--force", action="store_true", help="replace an existing file")
    options = parser.parse_args(arguments)
    check_unused(options.out, options.force)

    from torchsep.io.weights import save
    from torchsep.training import load_checkpoint

    save(load_checkpoint(options.checkpoint), options.out)
    print(f"Wrote {options.out}")
