"""`torchsep check`: a line for each subject, and the versions that a bug report needs."""

import platform
import time
from importlib import metadata

import torch

from torchsep.cli.check.subjects import NETWORKS, SOLVERS
from torchsep.cli.check.trials import tried
from torchsep.cli.devices import available_device
from torchsep.core import VERSION


def check(device_name: str, names: list[str]) -> None:
    device, subjects = available_device(device_name), [*SOLVERS, *NETWORKS]
    known = dict.fromkeys(subject.name for subject in subjects)
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"there is no {unknown[0]} to check; the names are {', '.join(known)}")
    subjects = [subject for subject in subjects if not names or subject.name in names]

    print(f"{'':43}{'quality':>9}{'from the CPU':>20}")
    print(f"{'':22}{'problem':13}{'':8}{'dB':>9}{'answer':>10}{'gradient':>10}{'seconds':>9}")
    failures = 0
    for subject in subjects:
        begun = time.perf_counter()
        quality, answer, gradient, faults = tried(subject, device)
        print(
            f"{subject.name:22}{subject.problem.__name__:13}{'FAILED' if faults else 'ok':8}"
            f"{quality:9.1f}{answer:10.0e}{gradient:10.0e}{time.perf_counter() - begun:9.1f}",
            *(f"    {' '.join(fault.split())}" for fault in faults),
            sep="\n",
            flush=True,
        )
        failures += bool(faults)
    print(f"\n{len(subjects) - failures} of {len(subjects)} passed on {device}.")
    print(_versions(device), flush=True)
    if failures:
        raise RuntimeError(f"{failures} failed; please report them with all the lines above")


def _versions(device: torch.device) -> str:
    hardware = f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}"
    if device.type == "cuda":
        capability = ".".join(map(str, torch.cuda.get_device_capability(device)))
        hardware = (
            f"{torch.cuda.get_device_name(device)}, compute capability {capability}, "
            f"CUDA {torch.version.cuda}, cuDNN {torch.backends.cudnn.version()}"
        )
    packages = ", ".join(f"{n} {metadata.version(n)}" for n in ("numpy", "scipy", "lightning"))
    return (
        f"torchsep {VERSION}, torch {torch.__version__}, {packages}\n"
        f"Python {platform.python_version()} on {platform.platform()}\n"
        f"{hardware}, {torch.get_num_threads()} CPU threads"
    )
