"""Imports DeepInverse from the folder in which the Makefile puts it."""

import sys
from functools import cache
from importlib import import_module
from pathlib import Path

import torch

MISSING = "DeepInverse is not installed; `make test` and `make benchmarks` install it"


@cache
def load():
    """The package, or None."""
    folder = Path(sys.prefix, "deepinverse")
    if not folder.is_dir():
        return None
    sys.path.append(str(folder))
    # torchvision's compiled part does not load beside every torch, and its import asks for these.
    if torch.version.cuda is None:
        for name in ("nms", "qnms"):
            schema = "(Tensor dets, Tensor scores, float iou_threshold) -> Tensor"
            torch.library.define(f"torchvision::{name}", schema)
    try:
        return import_module("deepinv")
    finally:
        # A spawned process would inherit the path, and fail on torchvision without those names.
        sys.path.remove(str(folder))
