"""Full-rank spatial covariance analysis, by expectation-maximisation."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchsep.blind.rooms import clustering, hermitian, screening, spatial, sphering
from torchsep.core import checks, safe
from torchsep.core.binding import read_batch
from torchsep.core.schedule import Knob, Layer, Positive
from torchsep.core.solution import RUNNING, Solution, Status
from torchsep.core.solver import Solver
from torchsep.core.tensors import TensorLike, epsilon
from torchsep.priors import calls
from torchsep.priors.local_average import local_average

# No variance is lower, where a bin's mean power is about 1.
_LEAST_VARIANCE = 1e-6
# At the start, every source has at least this share of every point.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class FCASolution(Solution):
    """Separated spectrograms, and what was learned of the room. The strongest source comes first.

    Give it to `FCA.solve` as `fitted`, to separate other sound from the same places.

    Attributes:
        whitening: Shape `(..., bins, channels, channels)`. In each bin, `z = whitening @ x`.
        covariances: Each source's spatial covariance in `z`, with a trace of 1; shape
            `(..., bins, sources, channels, channels)`.
        reference: Shape `(..., bins, channels)`. The sources add up to `reference @ z`.
    """

    whitening: Tensor
    covariances: Tensor
    reference: Tensor
    _faults: Tensor | None = None

    @property
    def cautions(self) -> tuple[str, ...]:
        """Faults of the data that stay in the sources."""
        return screening.cautions(self._faults)


class _Problem(NamedTuple):
    real: Tensor  # of z; (batch, bins, m, frames)
    imaginary: Tensor
    whitening: Tensor
    reference: Tensor
    known: Tensor | None  # covariances that are not to be learned
    counted: Tensor  # the frames to learn from; this and the faults are the `screening.Screen`'s
    faults: Tensor


class _State(NamedTuple):
    variances: Tensor  # (batch, bins, sources, frames)
    covariances: Tensor  # see `hermitian`
    error: Tensor


class _Posterior(NamedTuple):
    """With `S` the model's covariance of `z`, scaled to a trace of 1 so that float32 inverts it."""

    shares: Tensor  # each source's, of that trace
    solved: tuple[Tensor, Tensor]  # the parts of `inv(S) z`
    precision: Tensor  # `inv(S)`


class FCA(Solver[_Problem, _State]):
    """Separate sounds that were mixed in a room, even if they outnumber the microphones.

    In each bin, source `n` reaches the `m` whitened channels `z` as a Gaussian of covariance
    `v_n R_n`. The variance `v_n` changes from frame to frame, and the matrix `R_n`, of full rank,
    stands for the source's place. With `S = sum_n v_n R_n` and `u = inv(S) z`, a step is

        C_n <- v_n R_n + v_n^2 R_n (u u^H - inv(S)) R_n     the source's posterior second moment
        p_n <- trace(inv(R_n) C_n) / m                      its posterior power
        R_n <- mean_t(C_n / p_n)                            in which quiet frames count less
        v   <- prior(v (p / v)^step)

    It starts from a clustering of the directions of `z`, which is the same on every run and gives
    the sources one order in all bins. The result is the Wiener estimate `v_n R_n u`, as the first
    channel hears it, or the first that is not dead. The sources add up to that channel.

    The classical way drops offsets, and learns nothing from clicks, long room tone or a channel of
    mere hiss. A network leaves all that to `separate`.

    Shapes: complex `x (..., channels, bins, frames)`, result `(..., components, bins, frames)`.

    Learnable per layer: the `step`, the `floor` of power below which a frame is quiet, and the
    prior's parameters.

    Sources: Duong, Vincent and Gribonval, "Under-determined reverberant audio source separation
    using a full-rank spatial covariance model", 2010; Ito, Araki and Nakatani, "Complex angular
    central Gaussian mixture model for directional statistics in mask-based microphone array signal
    processing", 2016.

    Args:
        n_components: The number of sources; by default that of the channels.
        prior: A variance model, `prior(power)`; by default `priors.LocalAverage`. It gets
            `(batch, components, bins, frames)`, in which every bin has about the same level, and
            must answer in the same units.
        max_iter: The most steps.
        tol: Stop when a step changes the variances by this share of their sum.
    """

    _advice: ClassVar[dict[Status, str]] = {
        Status.DEGENERATE: "fewer than two channels carry a signal of their own, as with a dead or "
        "duplicated microphone, so the sources' places cannot be told apart",
    }

    def __init__(
        self,
        n_components: int | None = None,
        prior: nn.Module | None = None,
        *,
        max_iter: int = 200,
        tol: float | None = None,
    ) -> None:
        super().__init__(max_iter, tol, prior)
        calls.check_call(prior, "variance model")
        self.n_components = (
            None if n_components is None else checks.integer("n_components", n_components, least=1)
        )

    def solve(
        self, x: TensorLike, fitted: FCASolution | None = None, *, history: bool = False
    ) -> FCASolution:
        """Separate a batch of recordings.

        Args:
            x: Their STFTs, shape `(..., channels, bins, frames)`. Frames of 128 ms suit most rooms.
            fitted: The solution for other sound from the same places. Its covariances and its order
                of the sources are kept, and only the variances are found. So a long recording can
                be separated block by block.
            history: Keep the sources after every step.
        """
        arguments: dict[str, tuple[Any, ...]] = {"x": (x, "channels", "bins", "frames")}
        if fitted is not None:
            if not isinstance(fitted, FCASolution):
                raise TypeError(f"fitted must be an FCASolution, not {type(fitted).__name__}")
            arguments |= {
                "whitening": (fitted.whitening, "bins", "channels", "channels"),
                "reference": (fitted.reference, "bins", "channels"),
                "covariances": (fitted.covariances, "bins", "sources", "channels", "channels"),
            }
        batch = read_batch(**arguments)
        _check(batch.data["x"], fitted)
        posed = partial(_posed, screen=not self._fixed)
        return self._solve_batch(batch, posed, FCASolution, history)

    def _knobs(self, index: int) -> dict[str, Knob]:
        return {"step": Positive(1.0), "floor": Positive(0.01)}

    def _count(self, problem: _Problem) -> int:
        if problem.known is not None:
            return problem.known.shape[3]
        return self.n_components or problem.real.shape[2]

    def _start(self, problem: _Problem) -> _State:
        products = spatial.outer_products(problem.real, problem.imaginary)
        if problem.known is None:
            shares, R = clustering.cluster(products, problem.counted, self._count(problem))
        else:
            shares, R = clustering.classify(products, problem.known), problem.known
        v = (shares + _LEAST_SHARE) * hermitian.trace(products) + _LEAST_VARIANCE
        return _State(v, R, torch.full_like(v[:, 0, 0, 0], torch.inf))

    def _step(self, problem: _Problem, state: _State, layer: Layer) -> _State:
        v, R, _ = state
        posterior = _posterior(problem, v, R)
        surprise = spatial.outer_products(*posterior.solved)
        surprise = surprise.addcmul(posterior.precision, v.sum(2, keepdim=True), value=-1)
        gains = posterior.shares.square()
        p = v.addcmul(gains, R.mT @ surprise, value=1 / hermitian.order(R))
        p = p.clamp(min=_LEAST_VARIANCE)
        power = v * (p / v) ** layer["step"]
        wanted = getattr(layer.prior, "needs_sources", False)
        sources = _estimates(problem, R, posterior) if wanted else power
        if problem.known is None:
            weights = problem.counted / (p + layer["floor"] * p.mean(3, keepdim=True))
            moments = R * (v * weights).sum(3)[:, :, None]
            moments = moments + hermitian.sandwich(R, surprise @ (gains * weights).mT)
            R = moments / ((p * weights).sum(3)[:, :, None] + epsilon(p) ** 2)
            power, R = power * hermitian.trace(R).mT, hermitian.normalised(R, clustering.LOADING)
        v = _modelled(layer.prior, power, sources)
        return _State(v, R, _change(state.variances, v, problem.counted))

    def _status_at_start(self, problem: _Problem, state: _State) -> Tensor | None:
        if problem.known is not None:
            return None
        # In a bin, the power of z counts the directions that hold sound.
        power = (problem.real.square() + problem.imaginary.square()) * problem.counted
        rank = power.mean(3).sum(2).amax(1)
        return torch.where(
            rank < min(self._count(problem), 2) - 0.5, int(Status.DEGENERATE), RUNNING
        )

    def _status(self, problem: _Problem, previous: _State, state: _State) -> Tensor:
        return self._verdict(state.error, 0.015, 0.015, floor=16 * epsilon(state.error))

    def _finish(self, problem: _Problem, state: _State) -> tuple[Tensor, ...]:
        sources = _estimates(problem, state.covariances, _posterior(problem, *state[:2]))
        R = hermitian.as_complex(state.covariances)
        if problem.known is None:
            seen = sources.detach() / safe.rms(problem.reference.detach(), (1, 2))[..., None]
            order = safe.squared(seen).sum((1, 3)).argsort(dim=1, descending=True, stable=True)
            sources = sources.take_along_dim(order[:, None, :, None], 2)
            R = R.take_along_dim(order[:, None, :, None, None], 2)
        return sources.transpose(1, 2), problem.whitening, R, problem.reference, problem.faults

    def _item_bytes(self, problem: _Problem) -> int:
        _, bins, channels, frames = problem.real.shape
        planes = 6 * channels**2 + 10 * self._count(problem)
        return planes * bins * frames * problem.real.element_size()


def _check(x: Tensor, fitted: FCASolution | None) -> None:
    if not x.is_complex():
        raise TypeError("x must be a complex STFT; for sound itself, use separate(x, rate=...)")
    channels, bins, frames = x.shape[-3:]
    if fitted is None and not 1 < channels <= frames:
        raise ValueError(
            f"x has {channels} channels and {frames} frames, but FCA needs two channels or more, "
            "and more frames than that; its shape must be (..., channels, bins, frames)"
        )
    if fitted is not None and fitted.reference.shape[-2:] != (bins, channels):
        raise ValueError(
            f"x has {channels} channels and {bins} bins, but fitted is for "
            f"{fitted.reference.shape[-1]} and {fitted.reference.shape[-2]}"
        )


def _posed(x: Tensor, *fitted: Tensor, screen: bool = False) -> _Problem:
    x, known = x.transpose(1, 2).contiguous().resolve_conj(), None
    if fitted:
        size = max(len(x), len(fitted[0]))
        x, whitening, reference, known = (t.expand(size, *t.shape[1:]) for t in (x, *fitted))
        known, seen = hermitian.from_complex(known), screening.unscreened(x)
    else:
        whitening, reference, seen = sphering.sphere(x, screen)
    z = whitening @ x
    parts = z.real.contiguous(), z.imag.contiguous()
    return _Problem(*parts, whitening, reference, known, seen.frames, seen.faults)


def _posterior(problem: _Problem, v: Tensor, R: Tensor) -> _Posterior:
    shares = v / v.sum(2, keepdim=True)
    precision = hermitian.inverse(R @ shares)[0]
    solved = hermitian.times_vectors(precision, problem.real, problem.imaginary)
    return _Posterior(shares, solved, precision)


def _estimates(problem: _Problem, R: Tensor, posterior: _Posterior) -> Tensor:
    """`reference @ v_n R_n u`, as `(batch, bins, sources, frames)`."""
    rows = (problem.reference[:, :, None, :, None] * hermitian.as_complex(R)).sum(3)
    return posterior.shares * (rows @ torch.complex(*posterior.solved))


def _modelled(prior: nn.Module | None, power: Tensor, sources: Tensor) -> Tensor:
    """`prior(power)`, which takes the sources before the bins."""
    power, sources = power.transpose(1, 2), sources.transpose(1, 2)
    variance = (
        local_average(power) if prior is None else calls.model_variance(prior, power, sources)
    )
    return variance.transpose(1, 2) + _LEAST_VARIANCE


def _change(before: Tensor, after: Tensor, counted: Tensor) -> Tensor:
    weights, before, after = clustering.bin_weights(after), before * counted, after * counted
    moved, whole = (part.detach().sum((2, 3)) * weights for part in ((after - before).abs(), after))
    return safe.divide(moved.sum(1), whole.sum(1))
