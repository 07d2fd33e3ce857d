"""What a solver of your own needs. The manual's page "Your own solver" shows how they fit."""

from torchsep.core.batch import choose
from torchsep.core.binding import Batch, read_batch
from torchsep.core.safe import divide, energy, inner
from torchsep.core.schedule import Bounded, Free, Layer, Positive, Preset
from torchsep.core.solution import RUNNING, Solution, Status
from torchsep.core.solver import Solver
from torchsep.linalg.decompositions import cholesky, eigh, svd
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
    "Batch",
    "Bounded",
    "Free",
    "Layer",
    "LinearMap",
    "Positive",
    "Preset",
    "Solution",
    "Solver",
    "SparseSolver",
    "Status",
    "System",
    "cholesky",
    "choose",
    "denoise",
    "divide",
    "eigh",
    "energy",
    "inner",
    "least_squares_start",
    "read_batch",
    "relative_change",
    "svd",
    "zero_sources",
]
