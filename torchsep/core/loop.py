"""The one loop that runs every solver, classical, fixed or unrolled."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchsep.core.batch import Tree, choose, concatenate, take, tensors_of, tree_map
from torchsep.core.schedule import Layer
from torchsep.core.solution import RUNNING, Status


class Verdict(NamedTuple):
    """Each item's status after a step."""

    status: Tensor
    finite: Tensor  # whether its iterate is
    counts: Tensor  # of the items that have finished, and of the finite ones


class Algorithm(NamedTuple):
    """What the loop runs. Most of the functions are a `Solver`'s hooks of the same names.

    Attributes:
        classical: Stop each item by its status, rather than after exactly `max_iter` steps.
        history: Keep the value after every step.
        step: Gives the next state, and in the classical way its `Verdict`.
        review: Gives the classical way's final state and status.
        attach_gradient: None differentiates through the steps.
        chunk_size: How many items of a problem to solve together.
    """

    max_iter: int
    classical: bool
    history: bool
    start: Callable[[Any], Any]
    layer: Callable[[int, Any, Any, Any], Layer]
    step: Callable[[Any, Any, Layer], tuple[Any, Verdict | None]]
    status_at_start: Callable[[Any, Any], Tensor | None]
    review: Callable[[Any, Any, Tensor], tuple[Any, Tensor]]
    attach_gradient: Callable[[Any, Any], Any] | None
    finish: Callable[[Any, Any], tuple[Tensor, ...]]
    chunk_size: Callable[[Any], int]


class Run(NamedTuple):
    """What the loop returns: the outputs of `finish`, value first, and its own report."""

    outputs: tuple[Tensor, ...]
    status: Tensor
    iterations: Tensor
    history: Tensor | None


def run_batch(
    algorithm: Algorithm, problem: Any, size: int, unpack: Callable[[Any], Any] = lambda p: p
) -> Run:
    """Solve a flat batch of `size` items, in chunks of bounded memory.

    `unpack` turns a chunk into the algorithm's problem, where that is too large for a whole batch.
    """
    whole = algorithm.history or torch.compiler.is_compiling()
    chunks = 1 if whole else -(-size // algorithm.chunk_size(problem))
    if chunks == 1:
        return _run_chunk(algorithm, unpack(problem))
    width = -(-size // chunks)
    parts = (take(problem, slice(first, first + width)) for first in range(0, size, width))
    return concatenate([_run_chunk(algorithm, unpack(part)) for part in parts])


def _run_chunk(algorithm: Algorithm, problem: Any) -> Run:
    run = _run_items(algorithm, problem)
    if not (algorithm.classical and any(output.requires_grad for output in run.outputs)):
        return run
    diverged = run.status == Status.DIVERGED
    if not diverged.any() & ~diverged.all():
        return run
    # Backward through a NaN gives NaN even for a zero gradient, and so would spoil whatever the
    # items share. The others are therefore solved again without it.
    sound = (~diverged).nonzero()[:, 0]
    return _replaced(_detached(run), sound, _run_items(algorithm, take(problem, sound)))


def _run_items(algorithm: Algorithm, problem: Any) -> Run:
    frames: list[Tensor] = []
    with torch.no_grad() if algorithm.attach_gradient else nullcontext():
        state = algorithm.start(problem)
        active = _ActiveItems(problem, state) if algorithm.classical else None
        if algorithm.history and active:
            active.frame = algorithm.finish(problem, state)[0]
        running, previous = problem, state
        if active and (status := algorithm.status_at_start(problem, state)) is not None:
            running, state = active.retire(state, state, judged(state, status), 0)

        for index in range(algorithm.max_iter):
            if active and active.empty:
                break
            previous, layer = state, algorithm.layer(index, running, previous, state)
            state, verdict = algorithm.step(running, state, layer)
            if algorithm.history:
                value = algorithm.finish(running, state)[0]
                frames.append(active.record(value) if active else value)
            if active and verdict is not None:
                if index + 1 == algorithm.max_iter:
                    status = verdict.status.masked_fill(verdict.status == RUNNING, Status.MAX_ITER)
                    verdict = judged(state, status)
                running, state = active.retire(previous, state, verdict, index + 1)

        if active:
            state, status, iterations = active.gather()
            state, status = algorithm.review(problem, state, status)
        else:
            status = torch.where(_finite(state[0]), int(Status.COMPLETED), int(Status.DIVERGED))
            iterations = torch.full_like(status, algorithm.max_iter)
        status = status.masked_fill(_has_nan(state), int(Status.DIVERGED))

    # Without gradients, a derivative in the forward direction may still be asked for.
    if algorithm.attach_gradient and (torch.is_grad_enabled() or _has_tangent((problem, state))):
        state = algorithm.attach_gradient(problem, _detached(state))
    outputs = tuple(algorithm.finish(problem, state))
    if not algorithm.history:
        return Run(outputs, status, iterations, None)
    steps = torch.stack(frames) if frames else outputs[0].new_empty(0, *outputs[0].shape)
    return Run(outputs, status, iterations, steps)


def judged(state: Any, status: Tensor) -> Verdict:
    """An item has also finished if its iterate is no longer finite."""
    finite = _finite(state[0])
    return Verdict(status, finite, torch.stack([(status != RUNNING) >= finite, finite]).sum(1))


def _finite(iterate: Tensor) -> Tensor:
    rows = iterate if iterate.ndim == 2 else iterate.reshape(iterate.shape[0], -1)
    return rows.detach().sum(1).abs() < torch.inf


def _has_nan(state: Any) -> Tensor:
    """In any part of each item's state. Beside the iterate, Inf may stand for "not yet known"."""
    parts = [part for part in tensors_of(state) if part.numel()]
    found = [part.isnan().reshape(len(part), -1).any(1).expand(len(state[0])) for part in parts]
    return torch.stack(found).any(0)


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

    def retire(self, previous: Any, state: Any, verdict: Verdict, steps: int) -> tuple[Any, Any]:
        """Set aside the items that have finished; return the others' problem and state."""
        status, finite, counts = verdict
        count, sound = counts.tolist()  # the iteration's only wait for the device
        if count == 0:
            return self.problem, state
        if sound < len(status):
            status = torch.where(finite, status, int(Status.DIVERGED))
            state = choose(finite, state, previous)
        items, last = self.items, state
        self.empty = count == len(status)
        if not self.empty:
            order = torch.argsort((status != RUNNING).to(torch.uint8), stable=True)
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


def retried(run: Run, status: Status, again: Callable[[Tensor], Run]) -> Run:
    """A classical run in which the items that ended in `status` are solved by `again(items)`."""
    if not len(failed := (run.status == status).nonzero()[:, 0]):
        return run
    second = again(failed)
    hopeless = len(failed) < len(run.status) and (second.status == Status.DIVERGED).all()
    return _replaced(run, failed, _detached(second) if hopeless else second)


def with_failures(run: Run, failed: Tensor) -> Run:
    """Report items as diverged, whose data were replaced to keep their NaN out of the gradients.

    `failed` has the shape of the status. Those items get NaN for their outputs.
    """

    def spoiled(output: Tensor, dims: int) -> Tensor:
        mask = failed.reshape((*failed.shape, *[1] * (dims - failed.ndim)))
        return torch.where(mask, torch.nan, output)

    return Run(
        tuple(spoiled(output, output.ndim) for output in run.outputs),
        run.status.masked_fill(failed, Status.DIVERGED),
        run.iterations,
        None if run.history is None else spoiled(run.history, run.outputs[0].ndim),
    )


def _detached(tree: Tree) -> Tree:
    return tree_map(lambda part: part.detach() if isinstance(part, Tensor) else part, tree)


def _has_tangent(tree: Any) -> bool:
    return any(unpack_dual(part).tangent is not None for part in tensors_of(tree))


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
