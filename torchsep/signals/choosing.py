"""Choosing how to separate: the transform and the solver."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from scipy.fft import next_fast_len
from torch import Tensor

from torchsep.blind.factors.archetypes import ArchetypalAnalysis
from torchsep.blind.ica.base import ICASolver
from torchsep.blind.ica.nonnegative import NonNegativeICA
from torchsep.blind.ica.relative_newton import RelativeNewtonICA
from torchsep.blind.rooms.fca import FCA
from torchsep.blind.rooms.iva import IVA
from torchsep.core import checks
from torchsep.core.solver import Solver, prior_of
from torchsep.priors import PowerLaw, SoftThreshold, calls
from torchsep.signals.transforms import STFT, Gradient, Identity, Transform
from torchsep.sparse.base import SparseSolver
from torchsep.sparse.irls import IRLS
from torchsep.sparse.nnls import NNLS
from torchsep.sparse.sunsal import SUnSAL
from torchsep.sparse.vamp import VAMP

_FRAME_SECONDS = 0.064
_LEAST_ROOM_FRAMES = 12
_USUAL_RATE, _LEAST_RATE = 16_000, 2000
_PANNED_NETWORK = "speech-panned"
# For each solver of rooms, its network and the seconds of its frames.
_ROOMS = {IVA: ("speech-room", 0.256), FCA: ("speech-crowd", 0.128)}
FOR_ROOMS = (IVA, FCA)
_BLIND = (ICASolver, *FOR_ROOMS, ArchetypalAnalysis)
# They take the data as spectra, and give abundances.
SPECTRAL = (ArchetypalAnalysis, NNLS, SUnSAL)


class Request(NamedTuple):
    """What a user asked for.

    Attributes:
        linear: Use the pseudo-inverse even of a matrix with more sources than channels.
        networks: Gives a pretrained network by name, if those may serve as defaults for sound.
    """

    mixing: Tensor | None = None
    transform: str | None = "auto"
    solver: Solver | None = None
    n_sources: int | None = None
    frame: int | None = None
    rate: float | None = None
    room: bool | None = None
    linear: bool = False
    networks: Callable[[str], Solver] | None = None


class Plan(NamedTuple):
    """How to separate.

    Attributes:
        solver: None where the pseudo-inverse of a known matrix does the work.
        sources: Their number; ICA may find that there are fewer.
        network: The name of the pretrained solver, if it was chosen here.
        ignores_delays: The channels differ by delays, but the request rules a room out.
    """

    transform: Transform
    solver: Solver | None
    sources: int
    network: str = ""
    ignores_delays: bool = False

    @property
    def room(self) -> bool:
        return isinstance(self.solver, FOR_ROOMS)


def may_be_room(shape: Sequence[int], request: Request) -> bool:
    """Whether it is worth listening for delays."""
    undecided = request.room is None and not isinstance(request.solver, (*FOR_ROOMS, *SPECTRAL))
    sound = len(shape) == 2 and shape[0] > 1 and request.transform in ("auto", "stft")
    return undecided and sound and request.mixing is None


def choose(shape: Sequence[int], request: Request, delays: bool = False) -> Plan:
    """The plan for signals of that shape, with channels first, which differ by `delays` or not."""
    decided = delays and request.rate is not None and request.solver is None
    if request.room or decided or isinstance(request.solver, FOR_ROOMS):
        return _for_room(shape, request)
    channels, mixing, network = shape[0], request.mixing, ""
    count = (request.n_sources or channels) if mixing is None else mixing.shape[1]
    sparse = request.solver is None and count > channels and not request.linear
    if sparse and request.networks and request.transform in ("auto", "stft") and not request.frame:
        network = _PANNED_NETWORK
        request = request._replace(solver=request.networks(network))

    transform, solver = _transform(len(shape), request), request.solver
    if sparse and solver is None:
        # Transformed signals are only nearly sparse, and there a few steps beat convergence.
        solver = IRLS() if isinstance(transform, Identity) else IRLS(0.5, max_iter=8, tol=0)
    elif solver is None and mixing is None:
        solver = RelativeNewtonICA()
    if isinstance(solver, (NonNegativeICA, *SPECTRAL)) and not isinstance(transform, Identity):
        name = type(solver).__name__
        raise ValueError(f"{name} needs the signals as they are, with no transform")
    return Plan(transform, _with_components(solver, request), count, network, delays)


def _for_room(shape: Sequence[int], request: Request) -> Plan:
    solver, network = request.solver, ""
    if request.room is False or request.mixing is not None:
        raise ValueError("a room is separated blind: it takes no mixing and no room=False")
    if not isinstance(solver, IVA | FCA | None):
        raise TypeError(f"a room needs IVA or FCA as its solver, not {type(solver).__name__}")
    if len(shape) != 2 or request.transform not in ("auto", "stft"):
        raise ValueError('a room needs sound, (channels, time), and the transform "stft"')
    count = request.n_sources or (solver and solver.n_components) or shape[0]
    if count > shape[0] and isinstance(solver, IVA):
        raise ValueError(
            f"with IVA, {shape[0]} microphones can separate at most {shape[0]} sources, not "
            f"{count}: each needs a filter that cancels all the others. Give no solver, or FCA or "
            "speech-crowd, which separate more"
        )
    kind = FCA if count > shape[0] or isinstance(solver, FCA) else IVA
    name, seconds = _ROOMS[kind]
    if solver is None and request.networks and not request.frame:
        network, solver = name, request.networks(name)
    if request.frame is None:
        # A short recording must still have enough frames to estimate a filter from.
        rate = request.rate or _USUAL_RATE
        frame = exact_frame(min(seconds, shape[1] / rate / _LEAST_ROOM_FRAMES), rate)
    else:
        frame = checks.integer("frame", request.frame, least=4)
    return Plan(STFT(frame), _with_components(solver or kind(), request), count, network)


def _with_components(solver: Solver | None, request: Request) -> Solver | None:
    if isinstance(solver, _BLIND) and request.n_sources is not None:
        solver = copy.copy(solver)
        solver.n_components = request.n_sources
    return solver


def is_sound(rate: float | None) -> bool:
    return rate is not None and rate >= _LEAST_RATE


def usual_frame(rate: float | None) -> int:
    """The power of 2 nearest to 64 ms."""
    return 2 ** max(round(math.log2(_FRAME_SECONDS * (rate or _USUAL_RATE))), 4)


def sees_neighbours(solver: Solver | None) -> bool:
    """Whether the solver's prior should get all coefficients as one item, not each by itself."""
    if solver is None or isinstance(solver, VAMP | SUnSAL):  # they need a plain matrix
        return False
    return not any(calls.is_plain(prior_of(solver), kind) for kind in (PowerLaw, SoftThreshold))


def exact_frame(seconds: float, rate: float) -> int:
    """A frame of about that duration: four hops, and quick to transform."""
    return 4 * next_fast_len(max(round(seconds * rate / 4), 4), real=True)


def _transform(dimensions: int, request: Request) -> Transform:
    name = checks.choice("transform", request.transform, ("auto", "stft", "gradient", None))
    if name == "auto":
        name = "stft" if dimensions == 2 else "gradient"
        name = None if isinstance(request.solver, (NonNegativeICA, *SPECTRAL)) else name
    if name != "stft":
        return Gradient() if name else Identity()
    if dimensions != 2:
        raise ValueError('transform="stft" takes (channels, time); use "gradient" for images')
    if request.frame is not None:
        return STFT(checks.integer("frame", request.frame, least=4))
    if sees_neighbours(request.solver):
        # A learned prior expects its bins to be equally wide at every rate.
        return STFT(exact_frame(_FRAME_SECONDS, request.rate or _USUAL_RATE))
    return STFT(usual_frame(request.rate))


def check_request(channels: int, request: Request) -> None:
    """Refuse what no signals with so many channels could be separated by."""
    mixing, solver, n_sources = request.mixing, request.solver, request.n_sources
    if not (solver is None or isinstance(solver, (SparseSolver, *_BLIND))):
        raise TypeError(f"solver must be a sparse or an ICA solver, not {type(solver).__name__}")
    if mixing is None:
        if isinstance(solver, NNLS | SUnSAL):
            raise ValueError(
                f"{type(solver).__name__} needs the spectra as its mixing matrix; "
                "ArchetypalAnalysis finds them blind"
            )
        if channels < 2:
            raise ValueError("x has one channel; blind separation needs at least two")
        return
    if isinstance(solver, _BLIND):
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
