"""The base class of all solvers."""

import copy
import inspect
import math
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar

import torch
from torch import Tensor, nn

from torchsep.core import checks, loop
from torchsep.core.schedule import Knob, Layer, Scalar, Schedule
from torchsep.core.solution import RUNNING, ConvergenceWarning, Solution, Status, count_statuses
from torchsep.core.tensors import restore

Problem = TypeVar("Problem")
State = TypeVar("State")


class Solver(nn.Module, Generic[Problem, State]):
    """An iterative algorithm as a module. Calling it returns `solve(...).value`.

    Args:
        max_iter: The most steps an item may take.
        tol: The stopping tolerance; None picks one that suits the dtype. With 0 the solver takes
            exactly `max_iter` steps, reads no tensor's value and never waits for the device.
    """

    # Replaces a status's general advice in this solver's warnings.
    _advice: ClassVar[dict[Status, str]] = {}

    def __init__(self, max_iter: int, tol: float | None) -> None:
        super().__init__()
        self.max_iter = checks.integer("max_iter", max_iter, least=1)
        self.tol = None if tol is None else checks.number("tol", tol, least=0)
        self.schedule: Schedule | None = None
        self._checkpoint = False

    def solve(self, *args: Any, **kwargs: Any) -> Solution:
        """Solve a batch and report on each item; `history=True` keeps every step's value."""
        raise NotImplementedError

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        """Return the value of `solve`, with a `ConvergenceWarning` if an item did not converge."""
        solution = self.solve(*args, **kwargs)
        if not self._fixed:
            # nn.Module wraps forward in two more frames.
            self._warn(count_statuses(solution.status), stacklevel=4)
        return solution.value

    def unroll(self, layers: int, *, checkpoint: bool = False) -> Self:
        """Return a copy that takes `layers` steps, each with its own learnable values.

        Args:
            layers: The number of steps.
            checkpoint: Recompute each step in the backward pass instead of storing its
                intermediate results.
        """
        layers = checks.integer("layers", layers, least=1)
        if self.schedule is not None:
            raise ValueError("this solver is already unrolled; call unroll on a classical one")
        if self._implicit:
            raise ValueError("implicit=True gives the layers no gradient; unroll without it")
        net = copy.deepcopy(self)
        net.max_iter, net.tol = layers, 0.0
        net._checkpoint = checks.flag("checkpoint", checkpoint)
        net._add_parameters(layers)
        return net

    def layer_values(self) -> dict[str, Tensor]:
        """The step sizes, thresholds and so on that the steps use, each of shape `(max_iter,)`."""
        like = torch.zeros((), dtype=torch.float64)
        with torch.no_grad():
            layers = [self._layer(index, like) for index in range(self.max_iter)]
        return {
            name: torch.tensor([float(layer[name]) for layer in layers])
            for name in layers[0].values
        }

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._options().items())

    # What an algorithm defines. Problems and states follow the rules of core/batch.py, and a
    # state's first field is its floating-point iterate.

    def _knobs(self, index: int) -> dict[str, Knob]:
        """The classical values of step `index` that unrolling makes learnable."""
        raise NotImplementedError

    def _start(self, problem: Problem) -> State:
        raise NotImplementedError

    def _step(self, problem: Problem, state: State, layer: Layer) -> State:
        """One iteration. It reads no tensor's value on the host and changes none of its inputs."""
        raise NotImplementedError

    def _status(self, problem: Problem, previous: State, state: State) -> Tensor:
        """`RUNNING` or a final `Status` per item, after a step of the classical way."""
        raise NotImplementedError

    def _status_at_start(self, problem: Problem, state: State) -> Tensor | None:
        """As `_status`, for items that need no step at all."""
        return None

    def _review(self, problem: Problem, state: State, status: Tensor) -> Tensor:
        """The final status of the classical way, after tests too costly for every step."""
        return status

    def _finish(self, problem: Problem, state: State) -> tuple[Tensor, ...]:
        """The value, then whatever else the solution needs, each with all items of the batch."""
        raise NotImplementedError

    def _item_bytes(self, problem: Problem) -> int:
        """Roughly the working memory of one item, which sets the size of a chunk."""
        raise NotImplementedError

    def _attach_gradient(self, problem: Problem, state: State) -> State:
        """Give a final state its implicit gradient; for solvers with an `implicit` option."""
        raise NotImplementedError

    def _add_parameters(self, layers: int) -> None:
        self.schedule = Schedule(self._knobs(0), layers)

    # What an algorithm may use.

    @property
    def _fixed(self) -> bool:
        return self.tol == 0

    @property
    def _implicit(self) -> bool:
        return getattr(self, "implicit", False)

    def _tolerance(self, dtype: torch.dtype, single: float, double: float) -> float:
        """The user's tolerance, or the default for the precision of `dtype`."""
        if self.tol is not None:
            return self.tol
        return double if dtype in (torch.float64, torch.complex128) else single

    def _verdict(self, error: Tensor, single: float, double: float, floor: Scalar = 0.0) -> Tensor:
        """The status for an `error` per item, given the level `floor` of its rounding noise.

        A default tolerance gives way to the floor; a user's that lies below it has stalled.
        """
        met = error <= self._tolerance(error.dtype, single, double)
        at_floor = Status.CONVERGED if self.tol is None else Status.STALLED
        status = torch.where(error <= floor, int(at_floor), RUNNING)
        return torch.where(met, int(Status.CONVERGED), status).flatten()

    def _options(self) -> dict[str, Any]:
        """The constructor's arguments, each of which is kept in an attribute of its name."""
        names = list(inspect.signature(type(self).__init__).parameters)[1:]
        return {name: getattr(self, name) for name in names}

    def _layer(self, index: int, like: Tensor) -> Layer:
        knobs = self._knobs(index)
        if self.schedule is None:
            return Layer(index, {name: knob.classical for name, knob in knobs.items()})
        return Layer(index, self.schedule(knobs, index, like))

    def _iterate(
        self,
        problem: Problem,
        batch_shape: Sequence[int],
        device: torch.device,
        precision: torch.dtype,
        history: bool,
    ) -> loop.Run:
        """Run the loop on a flat problem, and give the results the caller's shape and precision."""
        run = loop.run(self, problem, math.prod(batch_shape), device, history)
        outputs = [out.reshape((*batch_shape, *out.shape[1:])) for out in run.outputs]
        steps = run.history
        if steps is not None:
            steps = restore(steps.reshape((len(steps), *outputs[0].shape)), precision)
        return loop.Run(
            tuple(restore(out, precision) for out in outputs),
            run.status.reshape(batch_shape),
            run.iterations.reshape(batch_shape),
            steps,
        )

    def _complaint(self, counts: Counter[Status]) -> str | None:
        """What to tell the user, if any item failed."""
        causes = [
            f"{count} of {counts.total()}: {self._advice.get(status, status.advice)}"
            for status, count in sorted(counts.items())
            if status > Status.COMPLETED
        ]
        return (
            f"{type(self).__name__} did not converge on {'. On '.join(causes)}." if causes else None
        )

    def _warn(self, counts: Counter[Status], stacklevel: int) -> None:
        """`stacklevel` is counted from the caller."""
        if complaint := self._complaint(counts):
            warnings.warn(complaint, ConvergenceWarning, stacklevel=stacklevel + 1)
