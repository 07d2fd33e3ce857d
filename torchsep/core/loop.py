"""The one loop that runs every solver, classical, fixed or unrolled."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsep.core.batch import choose, concatenate, take, tree_map
from torchsep.core.devices import chunk_bytes
from torchsep.core.schedule import Layer
from torchsep.core.solution import RUNNING, Status

# A status, and what turns the problem and the value of the items that end in it into a new problem.
Retry = tuple[Status, Callable[[Any, Tensor], Any]]


class Algorithm(NamedTuple):
    """What the loop runs. The functions are a `Solver`'s hooks of the same names.

    Attributes:
        classical: Stop each item by its status, rather than after exactly `max_iter` steps.
        attach_gradient: None differentiates through the steps.
        fall_back: Gives the state to return for items that did not converge, instead of the last.
        retries: What to try for the items that fail, each if the one before has failed too.
        unpack: Turns a chunk of the problem into what the other functions take, where that would be
            too large for the whole batch.
    """

    max_iter: int
    classical: bool
    start: Callable[[Any], Any]
    layer: Callable[[int, Any, Any, Any], Layer]
    step: Callable[[Any, Any, Layer], Any]
    status_at_start: Callable[[Any, Any], Tensor | None]
    status: Callable[[Any, Any, Any], Tensor]
    review: Callable[[Any, Any, Tensor], Tensor]
    attach_gradient: Callable[[Any, Any], Any] | None
    finish: Callable[[Any, Any], tuple[Tensor, ...]]
    item_bytes: Callable[[Any], int]
    fall_back: Callable[[Any], Any] | None = None
    retries: Sequence[Retry] = ()
    unpack: Callable[[Any], Any] | None = None


class Run(NamedTuple):
    """What the loop returns: the outputs of `finish`, value first, and its own report."""

    outputs: tuple[Tensor, ...]
    status: Tensor
    iterations: Tensor
    history: Tensor | None


def run_batch(
    algorithm: Algorithm, problem: Any, size: int, device: torch.device, history: bool
) -> Run:
    """Solve a flat batch of `size` items, in chunks of bounded memory."""
    if history or torch.compiler.is_compiling():
        return _run_chunk(algorithm, problem, history)
    budget = chunk_bytes(device)
    most = max(1, budget // max(1, algorithm.item_bytes(problem)))
    chunks = -(-size // most)
    if chunks == 1:
        return _run_chunk(algorithm, problem, history)
    width = -(-size // chunks)
    parts = (take(problem, slice(first, first + width)) for first in range(0, size, width))
    return concatenate([_run_chunk(algorithm, part, history) for part in parts])


def _run_chunk(algorithm: Algorithm, problem: Any, history: bool) -> Run:
    run = _run_items(algorithm, problem, history)
    if not algorithm.classical:
        return run
    diverged = run.status == Status.DIVERGED
    if any(output.requires_grad for output in run.outputs) and diverged.any() & ~diverged.all():
        # Backward through a NaN gives NaN even for a zero gradient, and so would spoil whatever the
        # items share. The others are therefore solved again without it.
        sound = (~diverged).nonzero()[:, 0]
        run = _replaced(_detached(run), sound, _run_items(algorithm, take(problem, sound), history))
    if not algorithm.retries:
        return run
    (status, change), *later = algorithm.retries
    if not len(failed := (run.status == status).nonzero()[:, 0]):
        return run
    again = algorithm._replace(retries=later)
    changed = change(take(problem, failed), run.outputs[0][failed])
    # The new problem may need more memory for each item.
    second = run_batch(again, changed, len(failed), failed.device, history)
    hopeless = len(failed) < len(diverged) and (second.status == Status.DIVERGED).all()
    return _replaced(run, failed, _detached(second) if hopeless else second)


def cloned(run: Run) -> Run:
    """Copies that autograd can use, of what was computed in inference mode."""
    return tree_map(lambda part: None if part is None else part.clone(), run)


def _detached(run: Run) -> Run:
    return tree_map(lambda part: None if part is None else part.detach(), run)


def _replaced(run: Run, items: Tensor, by: Run) -> Run:
    if len(items) == len(run.status):
        return by
    outputs, status, iterations = tree_map(lambda a, b: a.index_copy(0, items, b), run[:3], by[:3])
    if run.history is None or by.history is None:
        return Run(outputs, status, iterations, None)
    steps = torch.arange(int(iterations.max()), device=items.device)
    old, new = (
        torch.cat([history, value[None]])[steps.clamp(max=len(history))]
        for history, value in ((run.history, run.outputs[0]), (by.history, by.outputs[0]))
    )
    return Run(outputs, status, iterations, old.index_copy(1, items, new))


def _run_items(algorithm: Algorithm, problem: Any, history: bool) -> Run:
    frames: list[Tensor] = []
    problem = problem if algorithm.unpack is None else algorithm.unpack(problem)
    with torch.no_grad() if algorithm.attach_gradient else nullcontext():
        state = algorithm.start(problem)
        active = _ActiveItems(problem, state) if algorithm.classical else None
        if history and active:
            active.frame = algorithm.finish(problem, state)[0]
        running, previous = problem, state
        if active and (status := algorithm.status_at_start(problem, state)) is not None:
            running, state = active.retire(state, state, status, 0)

        for index in range(algorithm.max_iter):
            if active and active.empty:
                break
            previous, layer = state, algorithm.layer(index, running, previous, state)
            state = algorithm.step(running, state, layer)
            if history:
                value = algorithm.finish(running, state)[0]
                frames.append(active.record(value) if active else value)
            if active:
                with torch.no_grad():
                    status = algorithm.status(running, previous, state)
                    if index + 1 == algorithm.max_iter:
                        status = status.masked_fill(status == RUNNING, Status.MAX_ITER)
                running, state = active.retire(previous, state, status, index + 1)

        if active:
            state, status, iterations = active.gather()
            with torch.no_grad():
                status = algorithm.review(problem, state, status)
            if algorithm.fall_back:
                state = choose(status > Status.COMPLETED, algorithm.fall_back(state), state)
        else:
            status = torch.where(_finite(state[0]), int(Status.COMPLETED), int(Status.DIVERGED))
            iterations = torch.full_like(status, algorithm.max_iter)

    if algorithm.attach_gradient:
        state = algorithm.attach_gradient(problem, state)
    outputs = tuple(algorithm.finish(problem, state))
    if not history:
        return Run(outputs, status, iterations, None)
    steps = torch.stack(frames) if frames else outputs[0].new_empty(0, *outputs[0].shape)
    return Run(outputs, status, iterations, steps)


def _finite(iterate: Tensor) -> Tensor:
    rows = iterate if iterate.ndim == 2 else iterate.reshape(iterate.shape[0], -1)
    return rows.detach().sum(1).abs() < torch.inf


class _ActiveItems:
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
        done = (status != RUNNING) >= finite
        # The iteration's only synchronisation with the host.
        flags = torch.stack([done, finite])
        count, sound = map(sum, flags.tolist()) if flags.numel() == 2 else flags.sum(1).tolist()
        if count == 0:
            return self.problem, state
        if sound < len(done):
            status = torch.where(finite, status, int(Status.DIVERGED))
            state = choose(finite, state, previous)
        items, last = self.items, state
        self.empty = count == len(done)
        if not self.empty:
            order = torch.argsort(done.to(torch.uint8), stable=True)
            items, last, status = take((items, last, status), order[-count:])
            self.items, self.problem, state = take(
                (self.items, self.problem, state), order[:-count]
            )
        self.finished.append((items, last, status, torch.full_like(items, steps)))
        return self.problem, state

    def gather(self) -> tuple[Any, Tensor, Tensor]:
        """Every item's last state, status and step count, in the order of the batch."""
        items, *report = concatenate(self.finished)
        ordered = take(tuple(report), items.argsort()) if len(self.finished) > 1 else report
        return ordered[0], ordered[1], ordered[2]


def with_failures(run: Run, failed: Tensor, value: Tensor | float = torch.nan) -> Run:
    """Report items as diverged, whose data were replaced to keep their NaN out of the gradients.

    `failed` has the shape of the status. Those items get `value`, and NaN for their other outputs.
    """

    def spoiled(output: Tensor, by: Tensor | float, dims: int) -> Tensor:
        return torch.where(failed.reshape((*failed.shape, *[1] * (dims - failed.ndim))), by, output)

    first, *others = run.outputs
    return Run(
        (spoiled(first, value, first.ndim), *(spoiled(o, torch.nan, o.ndim) for o in others)),
        run.status.masked_fill(failed, Status.DIVERGED),
        run.iterations,
        None if run.history is None else spoiled(run.history, value, first.ndim),
    )
