"""`torchsep demo`: its arguments."""

from torchsep.cli import Parser


def run(command: str, arguments: list[str]) -> None:
    parser = Parser(
        prog="torchsep demo",
        description="Restore a photograph with a trained network, part the talkers of a meeting, "
        "recover spiky sources, train an unrolled solver briefly, and separate mixed photographs. "
        "It saves torchsep-demo.png here, under a new name if that is taken.",
    )
    parser.parse_args(arguments)

    from torchsep.cli.demo_scenes import show

    show()
