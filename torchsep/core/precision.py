"""Keeping products at the precision of their dtype, whatever the user has switched on."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import torch


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Factorisations, and the products that feed them, need float32."""
    if device.type == "meta" or not torch.is_autocast_enabled(device.type):
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


def full_precision(device: torch.device, network: bool = False) -> AbstractContextManager[Any]:
    """Also without TF32, whose three digits ruin a solver's algebra; a trace cannot switch it.

    In a `network`, which has no tolerance to meet, `learned_layers` gives TF32 back.
    """
    return without_autocast(device) if torch.compiler.is_compiling() else _exactly(device, network)


def learned_layers() -> AbstractContextManager[Any]:
    """A network's learned prior runs as the user's other layers do, with TF32 if that is on."""
    if torch.compiler.is_compiling() or getattr(_THREAD, "networks", ())[-1:] != (True,):
        return nullcontext()
    return _as_the_user_set()


@contextmanager
def _exactly(device: torch.device, network: bool) -> Iterator[None]:
    before = getattr(_THREAD, "networks", ())
    _THREAD.networks = (*before, network and all(before))
    _SWITCHES.hold(not before)
    try:
        with without_autocast(device):
            yield
    finally:
        _THREAD.networks = before
        _SWITCHES.hold(-(not before))


@contextmanager
def _as_the_user_set() -> Iterator[None]:
    before, _THREAD.networks = _THREAD.networks, ()
    _SWITCHES.hold(-1)
    try:
        yield
    finally:
        _THREAD.networks = before
        _SWITCHES.hold(1)


class _Switches:
    """They belong to the whole process, so the last thread to let go sets them back."""

    def __init__(self) -> None:
        self._lock, self._threads, self._undo = threading.Lock(), 0, ExitStack()

    def hold(self, change: int) -> None:
        with self._lock:
            if change > 0 and not self._threads:
                _switch_off(self._undo.callback)
            self._threads += change
            if not self._threads:
                self._undo.close()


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


_SWITCHES = _Switches()
# `networks` has an entry for each `full_precision` that the thread is in.
_THREAD = threading.local()
