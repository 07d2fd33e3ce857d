"""How a solver joins the contract suite: one `Case` in its family's list."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


@dataclass(frozen=True)
class Family:
    """Small, seeded problems that a group of solvers can solve.

    Attributes:
        draw: `draw(batch_shape)` gives the arguments of a call, as float64 or complex128 tensors.
        data: The position and the name of the argument that holds the observations.
        batched: The positions of the arguments that have batch dimensions.
        rescale: `rescale(arguments, factor)` gives the arguments in other units, and the factor
            (a number, or a tensor that broadcasts) by which the answer should then change.
        awkward: `awkward(arguments)` gives arguments with exact zeros or repeated singular values.
    """

    draw: Callable
    data: tuple[int, str]
    batched: tuple[int, ...]
    rescale: Callable
    awkward: Callable


@dataclass(frozen=True)
class Case:
    """A solver class, its options, and the family of problems that it is held to.

    `prevented` names what torch itself does not allow this solver; docs/models.md lists the same.
    `prior` makes the solver's prior, which is the same at every call. `idle` names the knobs that
    a few steps on an easy problem do not use. `waits` counts the calls of `eigh` before the steps,
    and `reads` the waits for the device in a classical step.
    """

    solver: type
    family: Family
    options: dict = field(default_factory=dict)
    iterative: bool = True
    prevented: tuple[str, ...] = ()
    prior: Callable | None = None
    idle: tuple[str, ...] = ()
    waits: int = 0
    reads: int = 1

    def build(self, **options):
        if self.prior is not None:
            with torch.random.fork_rng(devices=[]):
                torch.manual_seed(2)
                options["prior"] = self.prior()
        return self.solver(**self.options | options).to(DEVICE)

    def __str__(self):
        names = [part.__name__ for part in (self.solver, self.prior) if part is not None]
        return "-".join([*names, *(f"{k}={v}" for k, v in self.options.items())])
