"""The command on real speech and on long recordings, start-up included."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
import torch

from benchmarks.harness import data_dir, table
from tests.problems import clips, melodies, panning, si_sdr

RATE = 48_000
# Reports the new process's own peak; the one that wait4 gives starts at its parent's size.
_MEASURED = """
import re, sys
from torchsep.cli import main
try:
    sys.exit(main())
finally:
    print(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1])
"""


def command(folder, line):
    """The seconds, and the peak MB of the whole process."""
    start = time.perf_counter()
    arguments = [sys.executable, "-c", _MEASURED, *line.split()]
    done = subprocess.run(arguments, cwd=folder, check=True, capture_output=True, text=True)
    return time.perf_counter() - start, int(done.stdout.split()[-1]) * 1024 / 1e6


def score(folder, sources):
    paths = sorted(Path(folder, "out").glob("source_*.wav"))
    return float(
        si_sdr(
            np.stack([soundfile.read(path, sources.shape[1])[0] for path in paths]), sources
        ).mean()
    )


def record(folder, mixing, minutes, delay=0):
    """Write a long mixture, and return its first minute's sources.

    With a `delay` in samples, each of two channels also hears the other's source, that much later.
    """
    np.savetxt(Path(folder, "A.csv"), mixing, delimiter=",")
    with soundfile.SoundFile(Path(folder, "mix.wav"), "w", RATE, len(mixing), "PCM_16") as file:
        sources = melodies(mixing.shape[1], 60 * RATE, RATE)
        for minute in range(minutes):
            shifted = torch.stack([row.roll(7919 * minute * k) for k, row in enumerate(sources)])
            late = 0.7 * shifted.roll(delay, 1).flip(0) if delay else 0
            file.write((mixing @ shifted + late).T)
    return torch.stack([sources[0], sources[1].roll(delay)]) if delay else sources


def run():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        rows.extend([f"torchsep {line}", *command(folder, line), ""] for line in ("--help", "demo"))

        def separate(label, sources, options):
            rows.append(
                [
                    label,
                    *command(folder, f"separate mix.wav --out out --force {options}"),
                    score(folder, sources),
                ]
            )

        if data := data_dir():
            sources, mixing = clips(data, 3), panning(15, 45, 75)
            soundfile.write(Path(folder, "mix.wav"), (mixing @ sources).T, 16_000, "FLOAT")
            np.savetxt(Path(folder, "A.csv"), mixing, delimiter=",")
            separate("3.5 s of speech, 3 in 2, known matrix", sources, "--mixing A.csv")
            separate("The same, blind", sources, "--sources 3")
            separate("The same, pseudo-inverse", sources, "--mixing A.csv --method lstsq")
        square = 0.3 * torch.randn(4, 4).clamp(-1, 1) + 0.4 * torch.eye(4)
        for minutes in (6, 60):
            separate(f"{minutes} min at 48 kHz, 4 in 4, blind", record(folder, square, minutes), "")
        for minutes in (1, 10):
            sources = record(folder, panning(15, 45, 75), minutes)
            separate(f"{minutes} min at 48 kHz, 3 in 2, known matrix", sources, "--mixing A.csv")
        sources = record(folder, torch.eye(2), 60, delay=15)
        separate("60 min at 48 kHz, 2 in 2, with delays", sources, "")
    table("Whole commands", ["Input", "Seconds", "Peak MB", "SI-SDR, dB"], rows)
