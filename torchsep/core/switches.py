"""Turning torch's switches for TF32 off, and back to just how they were."""

import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import torch


class Switches:
    """They belong to the whole process, so the last holder to let go sets them back."""

    def __init__(self) -> None:
        self._lock, self._holders, self._undo = threading.RLock(), 0, ExitStack()
        self.rough_products = False  # as the user has them

    def hold(self, change: int) -> None:
        with self._lock:
            if change > 0 and not self._holders:
                self.rough_products = rounds_products()
                _switch_off(self._undo.callback)
            self._holders += change
            if not self._holders:
                self._undo.close()


def rounds_products() -> bool:
    """Whether float32 matrices are multiplied at a lower precision, on a GPU or a CPU."""
    backends: Any = torch.backends
    if not hasattr(backends, "fp32_precision"):
        return backends.cuda.matmul.allow_tf32
    switches = backends.cuda.matmul, backends.mkldnn.matmul
    return any(switch.fp32_precision not in ("none", "ieee") for switch in switches)


def _switch_off(later: Callable[..., Any]) -> None:
    """Since torch 2.9 the switches are a tree, in which one that is not set follows its parent.

    Reading a switch does not tell whether it follows, and a convolution's first state cannot be set
    again. So they are switched off from the root down: one that is still on has its own setting.
    """
    backends: Any = torch.backends
    tree = hasattr(backends, "fp32_precision")
    # The older switches cannot be read while they disagree with the tree.
    products, coarseness = False, "high"
    with suppress(RuntimeError):
        products = backends.cuda.matmul.allow_tf32
        coarseness = torch.get_float32_matmul_precision()

    leaves = []
    if tree:
        for parent in (backends, backends.cudnn):
            if (setting := parent.fp32_precision) != "ieee":
                parent.fp32_precision = "ieee"
                later(setattr, parent, "fp32_precision", setting)
        leaves = [backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn]
        leaves += [backends.mkldnn.matmul, backends.mkldnn.conv]
        leaves = [leaf for leaf in leaves if leaf.fp32_precision != "ieee"]
    for leaf in leaves:
        later(setattr, leaf, "fp32_precision", leaf.fp32_precision)
    if products:
        backends.cuda.matmul.allow_tf32 = False
        later(_allow_rough_products, coarseness)
    if not tree or (backends.cudnn.conv in leaves and backends.cudnn.rnn in leaves):
        with suppress(RuntimeError):
            if backends.cudnn.allow_tf32:
                backends.cudnn.allow_tf32 = False
                later(setattr, backends.cudnn, "allow_tf32", True)
    for leaf in leaves:
        leaf.fp32_precision = "ieee"


def _allow_rough_products(coarseness: str) -> None:
    if coarseness == "medium":
        torch.set_float32_matmul_precision(coarseness)
    else:
        torch.backends.cuda.matmul.allow_tf32 = True


SWITCHES = Switches()
