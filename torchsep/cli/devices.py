"""The commands' `--device`."""

import torch


def available_device(name: str) -> torch.device:
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(
            f"--device {name}: torch finds no such GPU or device here; use cpu"
        ) from None
    return torch.device(name)
