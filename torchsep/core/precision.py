"""Keeping products at the precision of their dtype, whatever the user has switched on."""

import re
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from torchsep.core.switches import SWITCHES, rounds_products

# The names of autograd's nodes whose backward pass multiplies matrices.
_MULTIPLYING = re.compile("mm|Mm|Linalg|Solve|Convolution|Dist")


@dataclass
class _Scope:
    """A thread's outermost `full_precision`. Autograd numbers its nodes as it makes them."""

    network: bool
    first_node: int | None  # None if the backward pass needs no guard
    learned: list[range] = field(default_factory=list)
    seen: set[Any] = field(default_factory=set)


class _Thread(threading.local):
    scope: _Scope | None = None


_THREAD = _Thread()


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Factorisations, and the products that feed them, need float32."""
    if device.type == "meta" or not torch.is_autocast_enabled(device.type):
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


def full_precision(device: torch.device, network: bool = False) -> AbstractContextManager[Any]:
    """Also without TF32, whose three digits ruin a solver's algebra; a trace cannot switch it.

    In a `network`, which has no tolerance to meet, `learned_layers` gives TF32 back.
    """
    if not torch.compiler.is_compiling():
        return _exactly(device, network)
    _warn_if_traced_with_tf32()
    return without_autocast(device)


def learned_layers() -> AbstractContextManager[Any]:
    """A network's learned prior runs as the user's other layers do, with TF32 if that is on."""
    if torch.compiler.is_compiling() or _THREAD.scope is None or not _THREAD.scope.network:
        return nullcontext()
    return _as_the_user_set(_THREAD.scope)


def guard_backward(results: Iterable[Tensor]) -> None:
    """Inside `full_precision`: keep TF32 out of the backward pass of what has been computed there.

    That pass runs later, among the user's layers, so each product switches for itself.
    """
    if torch.compiler.is_compiling() or (scope := _THREAD.scope) is None:
        return
    nodes: list[Any] = [] if scope.first_node is None else [result.grad_fn for result in results]
    while nodes:
        node = nodes.pop()
        if node is None or node in scope.seen or (number := node._sequence_nr()) < scope.first_node:
            continue
        scope.seen.add(node)
        nodes += [earlier for earlier, _ in node.next_functions]
        multiplies = isinstance(node, BackwardCFunction) or _MULTIPLYING.search(node.name())
        if multiplies and not any(number in numbers for numbers in scope.learned):
            guard = _Guard()
            node.register_prehook(guard.hold)
            node.register_hook(guard.release)


class _Guard:
    held = False

    def hold(self, *_: object) -> None:
        SWITCHES.hold(not self.held)
        self.held = True

    def release(self, *_: object) -> None:
        if self.held:
            self.held = False
            SWITCHES.hold(-1)

    __del__ = release  # for a backward pass that raised


@contextmanager
def _exactly(device: torch.device, network: bool) -> Iterator[None]:
    outer = _THREAD.scope
    SWITCHES.hold(outer is None)
    try:
        if outer is None:
            _THREAD.scope = _Scope(network, _next_node() if SWITCHES.rough_products else None)
        with without_autocast(device):
            yield
    finally:
        _THREAD.scope = outer
        SWITCHES.hold(-(outer is None))


@contextmanager
def _as_the_user_set(scope: _Scope) -> Iterator[None]:
    first, _THREAD.scope = _next_node(), None
    SWITCHES.hold(-1)
    try:
        yield
    finally:
        SWITCHES.hold(1)
        _THREAD.scope = scope
        scope.learned.append(range(first, _next_node()))


def _warn_if_traced_with_tf32() -> None:
    if rounds_products():
        warnings.warn(
            "a solver is being traced with TF32 on, which it cannot switch off there, and which "
            "can ruin its answer; use solver.compile() and torch.compiler.disable(solver), or "
            'torch.set_float32_matmul_precision("highest")',
            stacklevel=1,
        )


# What torch.compiler.assume_constant_result sets, without its second of imports: a trace calls the
# function once instead of recording it.
_warn_if_traced_with_tf32._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _next_node() -> int:
    # Torch has no public way to tell the nodes of one call from those before it.
    return torch.autograd._get_sequence_nr()
