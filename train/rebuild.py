"""Train shipped checkpoints from their configs, and write their cards.

python -m train.rebuild [NAME ...] [--cards-only]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torchsep as ts
from torchsep.io.atomic import atomic_path
from train import (
    cards,
    general,
    image_general,
    image_general_2,
    speech_crowd,
    speech_mask,
    speech_panned,
    speech_room,
    unmix_spectra,
    vamp_clustered,
)
from train.scoring import local_arguments

CHECKPOINTS = Path(__file__).parents[1] / "checkpoints"
# What writes each network's card.
CARDS = dict.fromkeys(cards.OUTSIDE, cards.card) | dict.fromkeys(general.PROBLEMS, general.card)
CARDS |= {
    module.NAME: module.card
    for module in (
        image_general,
        image_general_2,
        speech_crowd,
        speech_mask,
        speech_panned,
        speech_room,
        unmix_spectra,
        vamp_clustered,
    )
}


def fit(name):
    with tempfile.TemporaryDirectory() as runs:
        command = ["torchsep", "fit", "--config", name, "--trainer.default_root_dir", runs]
        command += [f"--data.{key}={value}" for key, value in local_arguments(name).items()]
        if name == image_general_2.NAME:
            ts.save(image_general_2.start(), start := Path(runs, "start.safetensors"))
            command.append(f"--weights={start}")
        subprocess.run([sys.executable, "-m", *command], check=True)
        weights = Path(runs, "version_0", "weights.safetensors")
        if name in general.SECOND_STAGE:
            command += [f"--weights={weights}", *general.SECOND_STAGE[name]]
            subprocess.run([sys.executable, "-m", *command], check=True)
            weights = Path(runs, "version_1", "weights.safetensors")
        return ts.load(weights)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default all")
    parser.add_argument("--cards-only", action="store_true", help="evaluate the present weights")
    options = parser.parse_args()
    if unknown := set(options.names) - set(CARDS):
        parser.error(f"{', '.join(unknown)} is none of {', '.join(CARDS)}")
    for name in options.names or CARDS:
        start = time.perf_counter()
        net = ts.pretrained(name) if options.cards_only else fit(name)
        text = CARDS[name](name, net)
        if not options.cards_only:
            ts.save(net, CHECKPOINTS / f"{name}.safetensors")
        with atomic_path(CHECKPOINTS / f"{name}.md") as partial:
            partial.write_text(text, encoding="utf-8")
        print(f"{text}\nRebuilt {name} in {time.perf_counter() - start:.0f} s\n", flush=True)


if __name__ == "__main__":
    main()
