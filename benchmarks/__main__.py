"""Run the benchmarks, and print their tables as Markdown.

python -m benchmarks [NAME ...]
"""

import argparse
import os
import warnings
from importlib import import_module

NAMES = [
    "sparse_speed",
    "emmap_paper",
    "irls_slides",
    "sparse_choice",
    "calibration",
    "priors",
    "convolutions",
    "imaging",
    "restoring",
    "spectra",
    "factorisations",
    "ica_peers",
    "ica_families",
    "ica_eeg",
    "ica_papers",
    "rooms",
    "crowds",
    "rooms_speed",
    "failures",
    "meetings",
    "meetings_peers",
    "meetings_speed",
    "least_squares",
    "pose_graphs",
    "models",
    "launches",
    "compiling",
    "recordings",
    "pictures",
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"there is no benchmark {', '.join(unknown)}")
    warnings.simplefilter("ignore")
    # These would hold the peers' BLAS to a slower kernel. It reads them when it is loaded.
    for setting in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(setting, None)
    import torch

    from benchmarks.harness import hardware, matmul_rate

    rates = [matmul_rate(dtype) / 1e9 for dtype in (torch.float32, torch.float64)]
    print(
        f"{hardware()}. Matrix products: {rates[0]:.0f} GFLOP/s in float32, "
        f"{rates[1]:.0f} in float64.\n"
    )
    for name in names:
        print(f"## {name}\n", flush=True)
        torch.manual_seed(0)
        import_module(f"benchmarks.{name}").run()
