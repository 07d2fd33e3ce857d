"""Dereverberation by weighted prediction error."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchsep.blind.rooms import screening
from torchsep.core import checks, safe
from torchsep.core.binding import read_batch
from torchsep.core.precision import full_precision
from torchsep.core.schedule import Knob, Layer, Positive, Scalar
from torchsep.core.solution import Solution
from torchsep.core.solver import Solver
from torchsep.core.tensors import TensorLike, as_floating, epsilon
from torchsep.linalg import factor
from torchsep.priors import calls

# By default the channels share this many taps, but each has at least and at most so many.
_ALL_TAPS, _LEAST_TAPS, _MOST_TAPS = 24, 3, 12
# About how many arrays of the size of the stacked frames a step holds at once.
_LIVE_STACKS = 3
# In the order of a screen's faults.
_CAUTIONS = (
    "a channel has a large offset, which is only partly removed; subtract its mean before the STFT",
    "some frames hold wild samples or clicks, to which the filters add echoes; mend them first",
)


@dataclass(frozen=True, eq=False)
class WPESolution(Solution):
    """Spectrograms without their late reverberation, and the filters that predict it.

    Attributes:
        filters: Shape `(..., bins, channels, lags, channels)`. In each bin, `filters[:, k]` takes
            the frame of `k` hops before to its echo in this one. The first `delay` lags are zero.
    """

    filters: Tensor
    _faults: Tensor | None = None

    @property
    def cautions(self) -> tuple[str, ...]:
        """Faults of the data that spoil the result."""
        return screening.cautions(self._faults, _CAUTIONS)

    def transform(self, x: TensorLike) -> Tensor:
        """Other sound `(..., channels, bins, frames)` from the same places, dereverberated."""
        (x, filters), _ = as_floating(**{"x": x, "the solution": self.filters})
        bins, channels = filters.shape[-4:-2]
        if x.ndim < 3 or x.shape[-3:-1] != (channels, bins) or not x.is_complex():
            raise ValueError(
                f"x must be complex, of shape (..., {channels}, {bins}, frames), "
                f"not {x.dtype} of shape {tuple(x.shape)}"
            )
        with full_precision(x.device):
            return without_echoes(filters, x)


def without_echoes(filters: Tensor, x: Tensor) -> Tensor:
    past = _delayed(x.transpose(-3, -2), range(filters.shape[-2]))
    return x - (filters.flatten(-2) @ past).transpose(-3, -2)


class _Problem(NamedTuple):
    """A compiler fuses only real arithmetic, so real parts stand above imaginary ones."""

    now: Tensor  # x, at unit power; (batch, bins, 2 m, frames)
    past: Tensor  # (batch, bins, 2 taps m, frames)
    level: Tensor  # of x; (batch, 1, 1, 1)
    counted: Tensor  # 1 for the frames to learn from; (batch, 1, 1, frames)
    faults: Tensor  # of the `screening.Screen`


class _State(NamedTuple):
    d: Tensor  # as `now`
    filters: Tensor  # G^H, as the real matrix that acts on `past`
    error: Tensor


class WPE(Solver[_Problem, _State]):
    """Remove late reverberation, by subtracting what each bin's past predicts of it.

    In a bin, `p` stacks `taps` frames of all channels, from `delay` frames before `x` on. The
    prediction counts most where the dry sound `d` is quiet. From `d = x`, a step is

        r <- prior(mean_c |d|^2),  plus floor times its mean in time
        R <- sum_t p p^H / r,  plus loading times its diagonal
        G <- inv(R) sum_t p x^H / r
        d <- x - G^H p

    Every channel keeps its direct sound and early echoes, so the result can still be separated.
    The classical way learns nothing from clicks, or from long silence or room tone.

    Shapes: complex `x (..., channels, bins, frames)`, and the same for the result.

    Learnable per layer: the `floor`, the `loading`, and the prior's parameters.

    Sources: Nakatani, Yoshioka, Kinoshita, Miyoshi and Juang, "Speech dereverberation based on
    variance-normalized delayed linear prediction", 2010; Yoshioka and Nakatani, "Generalization of
    multi-channel linear prediction methods for blind MIMO impulse response shortening", 2012.

    Args:
        taps: The past frames of each channel; by default `24 // channels`, but from 3 to 12.
        delay: The newest of them is this many hops old. Earlier echoes stay.
        prior: A variance model, `prior(power)`, which gets `(batch, 1, bins, frames)` with a mean
            of about 1. By default the variance is the power itself.
        floor: No variance is below this share of its bin's mean.
        loading: Keeps the filters small where the past says little.
        max_iter: The most steps. The first three do nearly all that can be heard.
        tol: Stop when a step changes `d` by this share of its size.
    """

    def __init__(
        self,
        taps: int | None = None,
        delay: int = 2,
        prior: nn.Module | None = None,
        *,
        floor: float = 1e-3,
        loading: float = 1e-4,
        max_iter: int = 100,
        tol: float | None = None,
    ) -> None:
        super().__init__(max_iter, tol, prior)
        calls.check_call(prior, "variance model")
        if getattr(prior, "needs_sources", False):
            raise TypeError("prior needs the sources, but WPE has only their power to show it")
        self.taps = None if taps is None else checks.integer("taps", taps, least=1)
        self.delay = checks.integer("delay", delay, least=1)
        self.floor = checks.number("floor", floor, above=0)
        self.loading = checks.number("loading", loading, above=0)

    def solve(self, x: TensorLike, *, history: bool = False) -> WPESolution:
        """Dereverberate a batch of recordings.

        Args:
            x: Their STFTs, shape `(..., channels, bins, frames)`. The defaults suit frames of
                128 ms that overlap by three quarters.
            history: Keep the result after every step.
        """
        batch = read_batch(x=(x, "channels", "bins", "frames"))
        self._check(batch.data["x"])
        return self._solve_batch(batch, self._stacked, WPESolution, history)

    def _check(self, x: Tensor) -> None:
        if not x.is_complex():
            raise TypeError("x must be a complex STFT; for sound itself, use enhance(x, rate)")
        channels, _, frames = x.shape[-3:]
        if frames <= (least := self._taps(channels) * channels + self.delay):
            raise ValueError(
                f"x has {frames} frames, but {self._taps(channels)} taps of {channels} channels "
                f"predict all of up to {least}; its shape must be (..., channels, bins, frames)"
            )

    def _taps(self, channels: int) -> int:
        return self.taps or min(max(_ALL_TAPS // channels, _LEAST_TAPS), _MOST_TAPS)

    def _stacked(self, x: Tensor) -> _Problem:
        x = x.transpose(1, 2).resolve_conj()
        level = safe.rms(x, (1, 2, 3))
        parts = torch.stack([x.real, x.imag], 2) / level[..., None]
        lags = range(self.delay, self.delay + self._taps(x.shape[2]))
        screen = screening.unscreened(x) if self._fixed else screening.screened(x, level)
        now, past = parts.flatten(2, 3), _delayed(parts, lags).flatten(2, 3)
        return _Problem(now, past, level, screen.frames, screen.faults)

    def _knobs(self, index: int) -> dict[str, Knob]:
        return {"floor": Positive(self.floor), "loading": Positive(self.loading)}

    def _start(self, problem: _Problem) -> _State:
        x, p = problem.now, problem.past
        filters = x.new_zeros(*x.shape[:3], p.shape[2])
        return _State(x, filters, torch.full_like(x[:, 0, 0, 0], torch.inf))

    def _step(self, problem: _Problem, state: _State, layer: Layer) -> _State:
        x, p = problem.now, problem.past
        r = 2 * state.d.square().mean(2, keepdim=True)
        if layer.prior is not None:
            r = calls.model_variance(layer.prior, r.transpose(1, 2), r).transpose(1, 2)
        usual = r.mean(3, keepdim=True) + epsilon(r) ** 2
        weighted = p * (problem.counted * usual / (r + layer.like("floor", r) * usual))
        R = _loaded(_complex_product(weighted, p), layer.like("loading", r))
        G = factor.solve_cholesky(factor.try_cholesky(R)[0], _complex_product(weighted, x))
        d = x - G.mT @ p
        moved, size = (part.detach().square().sum((1, 2, 3)) for part in (d - state.d, d))
        return _State(d, G.mT, safe.divide(moved, size).sqrt())

    def _status(self, problem: _Problem, previous: _State, state: _State) -> Tensor:
        return self._verdict(state.error, 2e-2, 2e-2, floor=1024 * epsilon(state.error))

    def _finish(self, problem: _Problem, state: _State) -> tuple[Tensor, ...]:
        d = torch.complex(*state.d.chunk(2, 2)) * problem.level
        filters = torch.complex(*state.filters.chunk(2, 3)[0].chunk(2, 2))
        filters = filters.unflatten(3, (-1, d.shape[2]))
        return d.transpose(1, 2), functional.pad(filters, (0, 0, self.delay, 0)), problem.faults

    def _item_bytes(self, problem: _Problem) -> int:
        return _LIVE_STACKS * problem.past[0].numel() * problem.past.element_size()


def _delayed(x: Tensor, lags: range) -> Tensor:
    """`(..., lags * channels, frames)`: the `x (..., channels, frames)` of so many frames ago."""
    frames, padded = x.shape[-1], functional.pad(x, (lags[-1], 0))
    return torch.cat([padded.narrow(-1, lags[-1] - lag, frames) for lag in lags], -2)


def _complex_product(a: Tensor, b: Tensor) -> Tensor:
    """`a b^H` as the real matrix `[[Re, -Im], [Im, Re]]`, from real parts above imaginary ones."""
    blocks = (a @ b.mT).unflatten(3, (2, -1)).unflatten(2, (2, -1))
    signs = 2 * torch.eye(2, dtype=a.dtype, device=a.device) - 1
    return (blocks + signs[:, None, :, None] * blocks.flip(2, 4)).flatten(4).flatten(2, 3)


def _loaded(R: Tensor, loading: Scalar) -> Tensor:
    # Rounding can lower an eigenvalue by an epsilon for each row, and a dead channel has none.
    shift = (loading + R.shape[2] * epsilon(R)) * R + epsilon(R) ** 2
    return R + shift * factor.identity(R)
