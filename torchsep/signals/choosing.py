"""Choosing how to separate: the transform and the solver."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

from scipy.fft import next_fast_len
from torch import Tensor

from torchsep.blind.base import ICASolver
from torchsep.blind.nonnegative import NonNegativeICA
from torchsep.blind.relative_newton import RelativeNewtonICA
from torchsep.core import checks
from torchsep.core.solver import Solver, prior_of
from torchsep.priors import PowerLaw, SoftThreshold, calls
from torchsep.signals.transforms import STFT, Gradient, Identity, Transform
from torchsep.sparse.base import SparseSolver
from torchsep.sparse.irls import IRLS
from torchsep.sparse.vamp import VAMP

_FRAME_SECONDS = 0.064
_USUAL_RATE = 16_000


class Request(NamedTuple):
    """What a user asked for. `linear` wants the pseudo-inverse even of a wide matrix."""

    mixing: Tensor | None = None
    transform: str | None = "auto"
    solver: Solver | None = None
    n_sources: int | None = None
    frame: int | None = None
    rate: float | None = None
    linear: bool = False


class Plan(NamedTuple):
    """How to separate.

    Attributes:
        solver: None where the pseudo-inverse of a known matrix does the work.
        sources: The number of sources; ICA may find that there are fewer.
    """

    transform: Transform
    solver: Solver | None
    sources: int


def choose(shape: Sequence[int], request: Request) -> Plan:
    """The plan for signals of that shape, with channels first."""
    channels, mixing, solver = shape[0], request.mixing, request.solver
    transform = _transform(len(shape), request)
    _check(channels, request)
    count = (request.n_sources or channels) if mixing is None else mixing.shape[1]
    if solver is None and count > channels and not request.linear:
        # Transformed signals are only nearly sparse, and there a few steps beat convergence.
        solver = IRLS() if isinstance(transform, Identity) else IRLS(0.5, max_iter=8, tol=0)
    elif solver is None and mixing is None:
        solver = RelativeNewtonICA()
    if isinstance(solver, NonNegativeICA) and not isinstance(transform, Identity):
        raise ValueError("NonNegativeICA needs the signals as they are, with no transform")
    if isinstance(solver, ICASolver) and request.n_sources is not None:
        solver = copy.copy(solver)
        solver.n_components = request.n_sources
    return Plan(transform, solver, count)


def sees_neighbours(solver: Solver | None) -> bool:
    """Whether the solver's prior should get all coefficients as one item, not each by itself."""
    if solver is None or isinstance(solver, VAMP):  # it needs the entries of its matrix
        return False
    return not any(calls.is_plain(prior_of(solver), kind) for kind in (PowerLaw, SoftThreshold))


def exact_frame(seconds: float, rate: float) -> int:
    """A frame of about that duration: four hops, and quick to transform."""
    return 4 * next_fast_len(max(round(seconds * rate / 4), 4), real=True)


def _transform(dimensions: int, request: Request) -> Transform:
    name = checks.choice("transform", request.transform, ("auto", "stft", "gradient", None))
    if name == "auto":
        name = "stft" if dimensions == 2 else "gradient"
        name = None if isinstance(request.solver, NonNegativeICA) else name
    if name != "stft":
        return Gradient() if name else Identity()
    if dimensions != 2:
        raise ValueError('transform="stft" takes (channels, time); use "gradient" for images')
    if request.frame is not None:
        return STFT(checks.integer("frame", request.frame, least=4))
    rate = request.rate or _USUAL_RATE
    if isinstance(request.solver, Solver) and sees_neighbours(request.solver):
        # A learned prior expects its bins to be equally wide at every rate.
        return STFT(exact_frame(_FRAME_SECONDS, rate))
    return STFT(2 ** max(round(math.log2(_FRAME_SECONDS * rate)), 4))


def _check(channels: int, request: Request) -> None:
    mixing, solver, n_sources = request.mixing, request.solver, request.n_sources
    if not isinstance(solver, SparseSolver | ICASolver | None):
        raise TypeError(f"solver must be a sparse or an ICA solver, not {type(solver).__name__}")
    if mixing is None:
        if channels < 2:
            raise ValueError("x has one channel; blind separation needs at least two")
        return
    if isinstance(solver, ICASolver):
        raise ValueError(f"{type(solver).__name__} is blind, and takes no mixing matrix")
    if mixing.ndim != 2 or len(mixing) != channels:
        hint = "; is it transposed?" if mixing.shape[1:] == (channels,) else ""
        raise ValueError(
            f"the mixing matrix has shape {tuple(mixing.shape)}, but it needs a row for each of "
            f"the {channels} channels and a column for each source{hint}"
        )
    if n_sources not in (None, mixing.shape[1]):
        raise ValueError(
            f"n_sources is {n_sources}, but the mixing matrix has {mixing.shape[1]} columns"
        )
