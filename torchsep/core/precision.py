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


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Also without TF32, whose three digits meet no tolerance; but not in a compiled graph."""
    return without_autocast(device) if torch.compiler.is_compiling() else _exactly(device)


@contextmanager
def _exactly(device: torch.device) -> Iterator[None]:
    with without_autocast(device), WITHOUT_TF32:
        yield


class _WithoutTF32:
    """The switches belong to the whole process, so the last thread to leave sets them back."""

    def __init__(self) -> None:
        self._lock, self._inside, self._undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                _switch_off(self._undo.callback)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._undo.close()


def _switch_off(later: Callable[..., Any]) -> None:
    # Since torch 2.9 there is a switch for each operation. The older ones set those too, and cannot
    # be read while the two kinds disagree.
    backends: Any = torch.backends
    switches = []
    if hasattr(backends, "fp32_precision"):
        switches = [backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn]
        switches += [backends.mkldnn.matmul, backends.mkldnn.conv]
    settings = [(switch, switch.fp32_precision) for switch in switches]
    for switch, setting in settings:
        later(_set_back, switch, setting)
    with suppress(RuntimeError):
        if (before := torch.get_float32_matmul_precision()) != "highest":
            torch.set_float32_matmul_precision("highest")
            later(torch.set_float32_matmul_precision, before)
    with suppress(RuntimeError):
        if backends.cudnn.allow_tf32:
            backends.cudnn.allow_tf32 = False
            later(setattr, backends.cudnn, "allow_tf32", True)
    for switch in switches:
        if switch.fp32_precision not in ("none", "ieee"):
            switch.fp32_precision = "ieee"


def _set_back(switch: Any, setting: str) -> None:
    # "none" follows the general setting, which reading a switch does not reveal.
    for candidate in ("none", setting):
        if switch.fp32_precision != setting:
            switch.fp32_precision = candidate


WITHOUT_TF32 = _WithoutTF32()
