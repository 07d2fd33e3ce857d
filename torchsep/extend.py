"""What a solver of your own needs. The manual's page "Your own solver" shows how they fit."""

from torchsep.core.batch import choose
from torchsep.core.safe import divide, energy, inner
from torchsep.core.schedule import Bounded, Free, Layer, Positive
from torchsep.core.solution import RUNNING, Solution, Status
from torchsep.core.solver import Solver
from torchsep.linalg.maps import LinearMap
from torchsep.priors.calls import denoise
from torchsep.sparse.base import (
    SparseSolver,
    System,
    least_squares_start,
    relative_change,
    zero_sources,
)

__all__ = [
    "RUNNING",
    "Bounded",
    "Free",
    "Layer",
    "LinearMap",
    "Positive",
    "Solution",
    "Solver",
    "SparseSolver",
    "Status",
    "System",
    "choose",
    "denoise",
    "divide",
    "energy",
    "inner",
    "least_squares_start",
    "relative_change",
    "zero_sources",
]
