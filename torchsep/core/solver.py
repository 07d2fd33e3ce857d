"""The base class of all solvers."""

import copy
import math
import warnings
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar

import torch
from torch import Tensor, nn

from torchsep.core import checks, loop, safe
from torchsep.core.batch import tensors_of
from torchsep.core.binding import Batch
from torchsep.core.compiling import Compiled
from torchsep.core.controller import Controller, log_ratio
from torchsep.core.devices import chunk_bytes
from torchsep.core.options import constructor_arguments
from torchsep.core.precision import full_precision, guard_backward
from torchsep.core.schedule import Knob, Layer, PerLayer, Scalar, Schedule, layer_prior, learnable
from torchsep.core.scope import Scope
from torchsep.core.solution import RUNNING, ConvergenceWarning, Solution, Status, count_statuses
from torchsep.core.stepping import Layers, Steps
from torchsep.core.tensors import restore

Answer = TypeVar("Answer", bound=Solution)
Problem = TypeVar("Problem")
State = TypeVar("State")


class Solver(nn.Module, ABC, Generic[Problem, State]):
    """An iterative algorithm as a module. Calling it returns `solve(...).value`.

    A subclass defines the algorithm by hooks, whose names begin with an underscore because users
    never call them. They work on a *problem*, which stays as it is, and a *state*, which each step
    replaces. Both are tuples, named or plain and nested at will. Every tensor in them has one
    leading batch dimension; in a problem it may have size 1, for something that the items share.
    A state's first field is its floating-point iterate. NaN in any part of a state is `DIVERGED`.

    Args:
        max_iter: The most steps an item may take.
        tol: The stopping tolerance; None picks one that suits the dtype. With 0 the solver takes
            exactly `max_iter` steps, reads no tensor's value and never waits for the device.
        prior: A module that the steps get as `layer.prior`, and that `unroll` trains.
    """

    # Replaces a status's general advice in this solver's warnings.
    _advice: ClassVar[dict[Status, str]] = {}
    # The sizes that a shipped network serves; it warns outside them.
    scope: Scope | None = None

    def __init__(self, max_iter: int, tol: float | None, prior: nn.Module | None = None) -> None:
        super().__init__()
        self.max_iter = checks.integer("max_iter", max_iter, least=1)
        self.tol = None if tol is None else checks.number("tol", tol, least=0)
        self.schedule: Schedule | None = None
        self.controller: Controller | None = None
        if not isinstance(prior, nn.Module | None):
            raise TypeError(f"prior must be an instance of nn.Module, not {prior!r}")
        self.prior = prior
        self._checkpoint = self._adaptive = self._open_loop = False
        self._untracked = 0
        self._compiled: Compiled | None = None

    @abstractmethod
    def solve(self, *args: Any, **kwargs: Any) -> Solution:
        """Solve a batch and report on each item; `history=True` keeps every step's value."""

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        """Return the value of `solve`, with a `ConvergenceWarning` if an item did not converge."""
        solution = self.solve(*args, **kwargs)
        if not self._fixed:
            failures = complaint(self, count_statuses(solution.status))
            for message in filter(None, [failures, *solution.cautions]):
                # nn.Module wraps forward in two more frames.
                warnings.warn(message, ConvergenceWarning, stacklevel=4)
        return solution.value

    def unroll(
        self,
        layers: int,
        *,
        checkpoint: bool = False,
        share_prior: bool = True,
        adaptive: bool = False,
    ) -> Self:
        """Return a copy that takes `layers` steps, each with its own learnable values.

        Args:
            layers: The number of steps.
            checkpoint: Recompute each step in the backward pass instead of storing its
                intermediate results.
            share_prior: All layers use one copy of the prior, `net.prior`. Otherwise each trains
                its own, `net.prior[index]`.
            adaptive: Add a small network, `net.controller`, that adjusts each layer's values for
                each item, by statistics of that item's state. Untrained, it changes nothing.
        """
        layers = checks.integer("layers", layers, least=1)
        if self.schedule is not None:
            raise ValueError("this solver is already unrolled; call unroll on a classical one")
        net = copy.deepcopy(self)
        net.max_iter, net.tol = layers, 0.0
        if net._implicit:
            raise ValueError("implicit=True gives the layers no gradient; unroll without it")
        net._checkpoint = checks.flag("checkpoint", checkpoint)
        net._adaptive = checks.flag("adaptive", adaptive)
        net._add_parameters(layers)
        if adaptive and (knobs := len(learnable(net._knobs(0)))):
            net.controller = Controller(knobs, layers)
        shared = checks.flag("share_prior", share_prior)
        if not (shared or isinstance(net.prior, PerLayer | None)) and net.prior.state_dict():
            net.prior = PerLayer(copy.deepcopy(net.prior) for _ in range(layers))
        return net

    def compile(self, **options: Any) -> None:
        """Compile the step, in place, by `torch.compile` with these options.

        The same graphs serve every layer, and a batch of any size. `solve` uses them too, and so
        do the copies that `unroll` and `deepcopy` make. What is saved or pickled is not compiled.
        """
        self._compiled = Compiled(type(self).__name__, options)

    def layer_values(self) -> dict[str, Tensor]:
        """The step sizes, thresholds and so on that the steps use, each of shape `(max_iter,)`.

        For an adaptive solver, these are the values before its controller adjusts them.
        """
        like = torch.zeros((), dtype=torch.float64)
        with torch.no_grad():
            layers = [layers_of(self).at(index, like) for index in range(self.max_iter)]
        return {
            name: torch.tensor([float(layer[name]) for layer in layers])
            for name in learnable(self._knobs(0))
        }

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Torch copies no tensor that has a history, such as the weight that `spectral_norm` keeps.
        for module in self.modules():
            for kept in vars(module).values():
                if isinstance(kept, Tensor) and not kept.is_leaf:
                    memo.setdefault(id(kept), kept.detach().clone())
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin

    def extra_repr(self) -> str:
        return ", ".join(
            f"{name}={value!r}"
            for name, value in constructor_arguments(self).items()
            if name != "prior" and not isinstance(value, nn.Module)
        )

    # What an algorithm must define.

    @abstractmethod
    def _knobs(self, index: int) -> dict[str, Knob]:
        """The classical values of step `index` that unrolling makes learnable, by name.

        They must have no units, so that a trained network serves data of any scale.
        """

    @abstractmethod
    def _start(self, problem: Problem) -> State:
        """The state before the first step, with every item of the batch in each tensor."""

    @abstractmethod
    def _step(self, problem: Problem, state: State, layer: Layer) -> State:
        """The next state. It reads no tensor's value on the host and changes none of its inputs."""

    @abstractmethod
    def _status(self, problem: Problem, previous: State, state: State) -> Tensor:
        """`RUNNING` or a final `Status` per item, shape `(batch,)`, usually from `_verdict`.

        Only the classical way calls it, after each step and without gradients.
        """

    # What an algorithm may define.

    def _status_at_start(self, problem: Problem, state: State) -> Tensor | None:
        """As `_status`, for items that need no step at all; None if every item needs one."""
        return None

    def _review(self, problem: Problem, state: State, status: Tensor) -> Tensor:
        """The final status of the classical way, after tests too costly for every step."""
        return status

    def _finish(self, problem: Problem, state: State) -> tuple[Tensor, ...]:
        """The value, then whatever else the solution needs; by default the iterate alone."""
        return (state[0],)  # type: ignore[index]

    def _statistics(self, problem: Problem, previous: State, state: State) -> list[Scalar]:
        """What an adaptive solver's controller sees before a step: up to 12 numbers per item.

        Each is a number, or a tensor with one entry per item. They must have no units, be finite,
        and lie within a few units of zero. Before the first step, `previous` is `state`. By default
        there is one: the size of the iterate's last move.
        """
        before, now = (part[0].reshape(len(part[0]), -1) for part in (previous, state))  # type: ignore[index]
        return [log_ratio(safe.energy(now - before), safe.energy(now))]

    def _item_bytes(self, problem: Problem) -> int:
        """Roughly the working memory of one item. Large batches are split into chunks by it."""
        return 0

    def _attach_gradient(self, problem: Problem, state: State) -> State:
        """Give a final state its implicit gradient. It is called when `self.implicit` is True."""
        raise NotImplementedError(f"{type(self).__name__} does not define _attach_gradient")

    def _add_parameters(self, layers: int) -> None:
        """Create the parameters of an unrolled copy. Extend it for more than the knobs."""
        self.schedule = Schedule(learnable(self._knobs(0)), layers)

    # What an algorithm may use.

    def _verdict(self, error: Tensor, single: float, double: float, floor: Scalar = 0.0) -> Tensor:
        """The status of each item: `CONVERGED` where its `error` is within the tolerance.

        Args:
            error: A measure without units that is zero at a solution, one per item.
            single: The default tolerance in float32.
            double: The default tolerance in float64.
            floor: The level of the error's rounding noise. A default tolerance gives way to it,
                and an item with a user's tolerance below it has `STALLED`.
        """
        met = error <= self._tolerance(error.dtype, single, double)
        at_floor = Status.CONVERGED if self.tol is None else Status.STALLED
        status = torch.where(error <= floor, int(at_floor), RUNNING)
        return status.masked_fill_(met, int(Status.CONVERGED)).flatten()

    def _solve_batch(
        self,
        batch: Batch,
        problem: Callable[..., Problem],
        solution: Callable[..., Answer],
        history: bool = False,
    ) -> Answer:
        """Check a batch, run the loop on it, and pack the answer. A subclass's `solve` calls it.

        Args:
            batch: From `read_batch`. The classical way refuses NaN and Inf in its data, and the
                fixed way reports those items as `DIVERGED`.
            problem: Makes the problem from the batch's data, which it gets in their order.
            solution: `Solution`, or a subclass whose further fields are those of `_finish`.
            history: Keep the value after every step.
        """
        if self.scope is not None:
            self.scope.check(batch, getattr(self, "n_components", None))
        if self._fixed:
            batch = batch.without_failures()
        else:
            batch.check()
        with full_precision(batch.device, network=self._fixed):
            posed = problem(*batch.data.values())
            run = self._iterate(posed, batch.shape, batch.device, batch.precision, history)
            if batch.failed is not None:
                failed = batch.failed.expand(math.prod(batch.shape)).reshape(batch.shape)
                run = loop.with_failures(run, failed)
            (value, *further), steps = run.outputs, run.history
            if batch.value_shape is not None:
                value = value.reshape((*batch.shape, *batch.value_shape))
                steps = None if steps is None else steps.reshape((len(steps), *value.shape))
            return solution(value, run.status, run.iterations, steps, *further)

    def _iterate(
        self,
        problem: Problem,
        batch_shape: Sequence[int],
        device: torch.device,
        precision: torch.dtype,
        history: bool,
    ) -> loop.Run:
        """Run the loop on a problem with one batch dimension, which nothing checks.

        Returns:
            The `outputs` of `_finish`, and each item's `status`, `iterations` and `history`, with
                the batch dimensions `batch_shape`. Real outputs have the dtype `precision`.
        """
        compiled = None if torch.compiler.is_compiling() else self._compiled
        status = None if self._fixed else self._status

        def review(problem: Problem, state: State, status: Tensor) -> tuple[State, Tensor]:
            with torch.no_grad():
                return state, self._review(problem, state, status)

        algorithm = loop.Algorithm(
            max_iter=self.max_iter,
            classical=not self._fixed,
            history=history,
            start=self._start,
            layer=layers_of(self, traced=compiled is not None).next,
            step=Steps(self._step, status, compiled, self._checkpoint, self._untracked).take,
            status_at_start=self._status_at_start,
            review=review,
            attach_gradient=self._attach_gradient if self._implicit else None,
            finish=self._finish,
            chunk_size=lambda part: max(1, chunk_bytes(device) // max(1, self._item_bytes(part))),
        )
        with full_precision(device, network=self._fixed):
            run = self._run_loop(algorithm, problem, math.prod(batch_shape))
            guard_backward(tensors_of(run))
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

    # The rest is private.

    def _run_loop(self, algorithm: loop.Algorithm, problem: Problem, size: int) -> loop.Run:
        """A family may wrap the loop here, as to solve the items that failed in another way."""
        return loop.run_batch(algorithm, problem, size)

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


def layers_of(solver: Solver, traced: bool = False) -> Layers:
    if isinstance(solver.prior, PerLayer) and (count := len(solver.prior)) < solver.max_iter:
        raise ValueError(
            f"prior holds a module for each of {count} layers of a network, but this solver may "
            f"take {solver.max_iter} steps; call that network itself, or unroll to {count} layers"
        )
    parts = solver.schedule, solver.controller, solver.prior
    return Layers(solver._knobs, solver._statistics, *parts, solver._open_loop, traced)


def prior_of(solver: Solver, index: int = 0) -> nn.Module | None:
    """The prior that the step with that index uses."""
    return layer_prior(solver.prior, index)


def training_view(solver: Solver, layers: int, tracked: int | None = None) -> Solver:
    """A view of an unrolled solver's first layers; gradients reach the last `tracked`.

    They do not pass through a controller's statistics, where feedback makes them erratic.
    """
    short = copy.copy(solver)
    short.max_iter, short._open_loop = layers, True
    short._untracked = 0 if tracked is None else layers - tracked
    return short


def classical_view(solver: Solver) -> Solver:
    """A view of an unrolled solver that takes its steps with the classical values."""
    plain = copy.copy(solver)
    plain.__dict__["_modules"] = dict(solver._modules)
    plain.schedule = plain.controller = None
    return plain


def unroll_arguments(solver: Solver) -> dict[str, Any]:
    """The keyword arguments with which `unroll` makes a solver like this one."""
    shared = not isinstance(solver.prior, PerLayer)
    return {"checkpoint": solver._checkpoint, "share_prior": shared, "adaptive": solver._adaptive}


def complaint(solver: Solver, counts: Counter[Status]) -> str | None:
    """What to tell the user, if any item failed."""
    causes = [
        f"{count} of {counts.total()}: {solver._advice.get(status, status.advice)}"
        for status, count in sorted(counts.items())
        if status > Status.COMPLETED
    ]
    name = type(solver).__name__
    return f"{name} did not converge on {'. On '.join(causes)}." if causes else None


def warn_unconverged(solver: Solver, counts: Counter[Status], stacklevel: int) -> None:
    """`stacklevel` is counted from the caller."""
    if message := complaint(solver, counts):
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)
