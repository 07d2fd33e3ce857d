"""The pieces of Markdown that all cards share."""

import yaml

from benchmarks.harness import hardware
from torchsep.io.configs import read_config
from train.advice import ADVICE

LIBRISPEECH = (
    "Its clips are the first 7 s of one utterance by each of 251 speakers of LibriSpeech "
    "(Panayotov, Chen, Povey and Khudanpur; read for LibriVox; CC BY 4.0)."
)


def join(*paragraphs):
    return "\n\n".join(paragraphs) + "\n"


def table(header, rows):
    """Floats get one decimal."""
    lines = [header, ["---"] * len(header), *rows]
    cells = [[f"{c:.1f}" if isinstance(c, float) else str(c) for c in line] for line in lines]
    return "\n".join("| " + " | ".join(line) + " |" for line in cells)


def introduction(name, net):
    """The title, when to use the network, what it is, and how it was trained."""
    config = read_config(name)
    settings = yaml.safe_dump(
        {"model": config["model"], "data": config["data"]},
        sort_keys=False,
        default_flow_style=None,
        width=90,
    )
    size = sum(parameter.numel() for parameter in net.parameters())
    depth = f" unrolled to {net.max_iter} layers" if "solver" in config["model"] else ""
    return join(
        f"# {name}",
        ADVICE[name],
        f'`ts.pretrained("{name}")` is `{type(net).__name__}`{depth}, '
        f"with {size:,} parameters. `python -m train.rebuild {name}` trains it and writes this "
        f"card. Hardware: {hardware()}.",
        "## Training",
        f"From `configs/{name}.yaml`, with a fresh draw for every batch:",
        f"```yaml\n{settings}```",
    ).rstrip()
