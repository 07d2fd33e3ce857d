"""The one loop that runs every solver, classical, fixed or unrolled."""

from contextlib import nullcontext
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchsep.core.batch import choose, concatenate, take
from torchsep.core.solution import RUNNING, Status

if TYPE_CHECKING:
    from torchsep.core.solver import Solver

# Working memory of one chunk. A CPU gains from staying near its cache, a GPU from wide launches.
_CPU_CHUNK_BYTES = 48 * 2**20
_DEVICE_CHUNK_BYTES = 2**30


class Run(NamedTuple):
    """What the loop returns: the solver's `_finish` outputs, value first, and its own report."""

    outputs: tuple[Tensor, ...]
    status: Tensor
    iterations: Tensor
    history: Tensor | None


def run(solver: "Solver", problem: Any, size: int, device: torch.device, history: bool) -> Run:
    """Solve a flat batch of `size` items, in chunks of bounded memory."""
    if history or torch.compiler.is_compiling():
        return _run_chunk(solver, problem, history)
    _keep_freed_memory()
    budget = _CPU_CHUNK_BYTES if device.type == "cpu" else _DEVICE_CHUNK_BYTES
    most = max(1, budget // max(1, solver._item_bytes(problem)))
    chunks = -(-size // most)
    if chunks == 1:
        return _run_chunk(solver, problem, history)
    width = -(-size // chunks)
    parts = (take(problem, slice(first, first + width)) for first in range(0, size, width))
    return concatenate([_run_chunk(solver, part, history) for part in parts])


@cache
def _keep_freed_memory() -> None:
    """Stop glibc from returning every temporary to the system, whose page faults halve the speed.

    It keeps twice the largest block that it has seen freed, up to a block of 32 MB. This one is
    never touched, so it costs no memory itself.
    """
    bytes(31 * 2**20)


def _run_chunk(solver: "Solver", problem: Any, history: bool) -> Run:
    classical = not solver._fixed
    implicit = solver._implicit and torch.is_grad_enabled()
    frames: list[Tensor] = []
    with torch.no_grad() if implicit else nullcontext():
        state = solver._start(problem)
        roster = _Roster(problem, state) if classical else None
        if history and roster:
            roster.frame = solver._finish(problem, state)[0]
        running = problem
        if roster and (status := solver._status_at_start(problem, state)) is not None:
            running, state = roster.retire(state, state, status, 0)

        for index in range(solver.max_iter):
            if roster and roster.empty:
                break
            previous, layer = state, solver._layer(index, state[0])
            if solver._checkpoint and torch.is_grad_enabled():
                state = checkpoint(solver._step, running, state, layer, use_reentrant=False)
            else:
                state = solver._step(running, state, layer)
            if history:
                value = solver._finish(running, state)[0]
                frames.append(roster.record(value) if roster else value)
            if roster:
                with torch.no_grad():
                    status = solver._status(running, previous, state)
                    if index + 1 == solver.max_iter:
                        status = status.masked_fill(status == RUNNING, Status.MAX_ITER)
                running, state = roster.retire(previous, state, status, index + 1)

        if roster:
            state, status, iterations = roster.gather()
            with torch.no_grad():
                status = solver._review(problem, state, status)
        else:
            status = torch.where(_finite(state[0]), int(Status.COMPLETED), int(Status.DIVERGED))
            iterations = torch.full_like(status, solver.max_iter)

    if implicit:
        state = solver._attach_gradient(problem, state)
    outputs = tuple(solver._finish(problem, state))
    if not history:
        return Run(outputs, status, iterations, None)
    steps = torch.stack(frames) if frames else outputs[0].new_empty(0, *outputs[0].shape)
    return Run(outputs, status, iterations, steps)


def _finite(iterate: Tensor) -> Tensor:
    return iterate.detach().reshape(iterate.shape[0], -1).sum(1).isfinite()


class _Roster:
    """The classical way's bookkeeping: finished items leave the batch and cost no more work."""

    frame: Tensor

    def __init__(self, problem: Any, state: Any) -> None:
        self.problem = problem
        self.items = torch.arange(len(state[0]), device=state[0].device)
        self.finished: list[tuple[Tensor, Any, Tensor, Tensor]] = []
        self.empty = False

    def record(self, value: Tensor) -> Tensor:
        """The whole batch's values, given those of the running items."""
        self.frame = self.frame.index_copy(0, self.items, value)
        return self.frame

    def retire(self, previous: Any, state: Any, status: Tensor, steps: int) -> tuple[Any, Any]:
        """Set aside the items that have a final status; return the others' problem and state."""
        finite = _finite(state[0])
        status = torch.where(finite, status, int(Status.DIVERGED))
        done = status != RUNNING
        count = int(done.sum())  # the iteration's only synchronisation with the host
        if count == 0:
            return self.problem, state
        leaving: Any = (self.items, state, status, previous, finite)
        self.empty = count == len(done)
        if not self.empty:
            order = torch.argsort(done.to(torch.uint8), stable=True)
            leaving = take(leaving, order[-count:])
            self.items, self.problem, state = take(
                (self.items, self.problem, state), order[:-count]
            )
        items, last, status, previous, finite = leaving
        last = choose(finite, last, previous)
        self.finished.append((items, last, status, torch.full_like(items, steps)))
        return self.problem, state

    def gather(self) -> tuple[Any, Tensor, Tensor]:
        """Every item's last state, status and step count, in the order of the batch."""
        items, *report = concatenate(self.finished)
        ordered = take(tuple(report), items.argsort()) if len(self.finished) > 1 else report
        return ordered[0], ordered[1], ordered[2]
