"""Independent vector analysis by iterative source steering."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchsep.blind.rooms import screening, seeding, spatial, steering
from torchsep.core import checks, safe
from torchsep.core.binding import read_batch
from torchsep.core.precision import full_precision
from torchsep.core.schedule import Knob, Layer, Positive
from torchsep.core.solution import RUNNING, Solution, Status
from torchsep.core.solver import Solver, prior_of
from torchsep.core.tensors import TensorLike, as_floating, epsilon
from torchsep.linalg import factor, lu
from torchsep.linalg.maps import probe
from torchsep.priors import calls
from torchsep.priors.framewise import SphericalLaplace, TimeVaryingGaussian
from torchsep.priors.low_rank import Factors, LowRank, first_factors

# Every bin is taken to hold white noise: this share of its own power, and this of the mean bin's.
_OWN_LOADING, _COMMON_LOADING = 1e-6, 1e-6
# A channel with this share of the loudest one's power is dead.
_DEAD = 1e-8
# About how many arrays of the sources' size a step holds at once.
_LIVE_SPECTROGRAMS = 6


@dataclass(frozen=True, eq=False)
class IVASolution(Solution):
    """Separated spectrograms, with the filters that made them. The strongest source comes first.

    Attributes:
        filters: Shape `(..., bins, sources, channels)`. In each bin, `value` is `filters @ x`.
    """

    filters: Tensor
    _faults: Tensor | None = None

    @property
    def cautions(self) -> tuple[str, ...]:
        """Faults of the data that stay in the sources."""
        return screening.cautions(self._faults)

    def transform(self, x: TensorLike) -> Tensor:
        """The sources of other sound `(..., channels, bins, frames)` from the same places."""
        (x, filters), _ = as_floating(**{"x": x, "the solution": self.filters})
        bins, _, channels = filters.shape[-3:]
        if x.ndim < 3 or x.shape[-3:-1] != (channels, bins) or not x.is_complex():
            raise ValueError(
                f"x must be complex, of shape (..., {channels}, {bins}, frames), "
                f"not {x.dtype} of shape {tuple(x.shape)}"
            )
        with full_precision(x.device):
            return apply_filters(filters, x)


def apply_filters(filters: Tensor, x: Tensor) -> Tensor:
    return (filters @ x.transpose(-3, -2).contiguous()).transpose(-3, -2)


class _Problem(NamedTuple):
    x: Tensor  # with each bin's values together in memory
    whitening: Tensor  # (batch, bins, m, m), from x to z
    bins: steering.Bins  # of z
    heard: Tensor  # the reference channel in terms of z; (batch, bins, m)
    faults: Tensor  # of the `screening.Screen`


class _State(NamedTuple):
    rows: Tensor  # of W, which unmix z; see `spatial`
    factors: Factors | None
    error: Tensor


class IVA(Solver[_Problem, _State]):
    """Separate sounds that were mixed in a room, by a small unmixing matrix in every bin.

    The prior ties the bins of a source together. With `z` the whitened channels of a bin, `w_n` the
    rows of its matrix `W`, and `y = W z`, a step is

        r   <- prior(|y|^2)
        V_n <- mean_t(z z^H / r_n)
        two rows change places if they fit each other's V better
        w_n <- w_n - step * v_n w_k,  v_n = (w_n V_n w_k^H) / (w_k V_n w_k^H),  for each k in turn

    where `w_k` itself is scaled so that `w_k V_k w_k^H = 1`. It starts from such steps on a sample
    of the bins. That and the swaps keep the sources in one order in all bins.

    With fewer components than channels, the other rows of `W` model a steady background, so every
    microphone helps. In the end each source is scaled, by the inverse of `W`, to how the first
    channel hears it, or the first that is not dead.

    The classical way evens out the channels' gains, drops their offsets, and learns nothing from
    clicks, long room tone or a channel of mere hiss. A network leaves all that to `separate`.

    Shapes: complex `x (..., channels, bins, frames)`, result `(..., components, bins, frames)`.

    Learnable per layer: the `step`, the `floor` of the variances, and the prior's parameters.

    Sources: Scheibler and Ono, "Fast and stable blind source separation with rank-1 updates",
    2020; Scheibler and Ono, "Independent vector analysis with more microphones than sources", 2019.

    Args:
        n_components: The number of sources; by default that of the channels.
        prior: A variance model, `prior(power)`; by default `priors.TimeVaryingGaussian`. It gets
            `(batch, components, bins, frames)`, in which each source has a mean of 1. Its own
            spectrum is taken out, and bin `f` is given the level `1 / (1 + f / 128)`.
        max_iter: The most steps.
        tol: Stop when the mean size of `v` over the bins is this small.
    """

    _advice: ClassVar[dict[Status, str]] = {
        Status.DEGENERATE: "fewer channels carry a signal of their own than there are components, "
        "as with a dead, hissing or duplicated microphone; lower n_components",
    }

    def __init__(
        self,
        n_components: int | None = None,
        prior: nn.Module | None = None,
        *,
        max_iter: int = 1000,
        tol: float | None = None,
    ) -> None:
        super().__init__(max_iter, tol, prior)
        calls.check_call(prior, "variance model")
        self.n_components = (
            None if n_components is None else checks.integer("n_components", n_components, least=1)
        )

    def solve(self, x: TensorLike, *, history: bool = False) -> IVASolution:
        """Separate a batch of recordings.

        Args:
            x: Their STFTs, shape `(..., channels, bins, frames)`. Frames should be about as long as
                the room's reverberation; 256 ms suits most.
            history: Keep the sources after every step.
        """
        batch = read_batch(x=(x, "channels", "bins", "frames"))
        self._check(batch.data["x"])
        whitened = partial(_whitened, screen=not self._fixed)
        return self._solve_batch(batch, whitened, IVASolution, history)

    def _check(self, x: Tensor) -> None:
        if not x.is_complex():
            raise TypeError("x must be a complex STFT; for sound itself, use separate(x, rate=...)")
        channels, _, frames = x.shape[-3:]
        if not 1 < channels <= frames:
            raise ValueError(
                f"x has {channels} channels and {frames} frames, but IVA needs two channels or "
                "more, and more frames than that; its shape must be (..., channels, bins, frames)"
            )
        if (self.n_components or 0) > channels:
            raise ValueError(
                f"n_components is {self.n_components}, but x has {channels} channels; filters can "
                "separate no more sources than there are microphones, so use FCA"
            )

    def _knobs(self, index: int) -> dict[str, Knob]:
        return {"step": Positive(1.0), "floor": Positive(steering.FLOOR)}

    def _count(self, problem: _Problem) -> int:
        return self.n_components or problem.heard.shape[2]

    def _start(self, problem: _Problem) -> _State:
        rows, prior = seeding.first_rows(problem.bins, self._count(problem)), prior_of(self)
        factors = None
        if isinstance(prior, LowRank) and calls.is_plain(prior, LowRank):
            factors = first_factors(self._power(problem, rows), prior.rank)
        return _State(rows, factors, torch.full_like(rows[:, 0, 0, 0], torch.inf))

    def _step(self, problem: _Problem, state: _State, layer: Layer) -> _State:
        r, factors = self._variances(problem, state, layer.prior)
        V = steering.weighted_covariances(problem.bins, r, layer.like("floor", r))
        rows, swaps = steering.in_best_places(state.rows, V)
        rows, moved = steering.steered(rows, V, layer.like("step", rows))
        weights = seeding.bin_weights(moved)
        error = ((swaps + moved).sqrt() * weights).sum(1) / (weights.sum() * rows.shape[1])
        return _State(rows, factors, error)

    def _variances(
        self, problem: _Problem, state: _State, prior: nn.Module | None
    ) -> tuple[Tensor, Factors | None]:
        """`prior(|y|^2)`. A framewise prior needs only the mean over the bins."""
        framewise = any(calls.is_plain(prior, k) for k in (TimeVaryingGaussian, SphericalLaplace))
        sources = power = self._power(problem, state.rows, pooled=framewise)
        if state.factors is not None:
            factors = state.factors.refined(power)
            return factors.product(), factors
        if getattr(prior, "needs_sources", False):
            rows = spatial.as_complex(state.rows[:, : self._count(problem)])
            sources = apply_filters(rows @ problem.whitening, problem.x)
        return power if prior is None else calls.model_variance(prior, power, sources), None

    def _power(self, problem: _Problem, rows: Tensor, pooled: bool = False) -> Tensor:
        weighted = rows[:, : self._count(problem)] * seeding.bin_weights(rows).sqrt()
        return seeding.unit_power(problem.bins, weighted, pooled)

    def _status_at_start(self, problem: _Problem, state: _State) -> Tensor:
        silent = problem.bins.covariance.flatten(1).abs().amax(1) == 0
        return torch.where(silent, int(Status.DEGENERATE), RUNNING)

    def _status(self, problem: _Problem, previous: _State, state: _State) -> Tensor:
        return self._verdict(state.error, 5e-3, 5e-3, floor=16 * epsilon(state.error))

    def _review(self, problem: _Problem, state: _State, status: Tensor) -> Tensor:
        rank = _rank(problem.bins.covariance)
        lacking = (rank < self._count(problem) - 0.5) & (status != Status.DIVERGED)
        return status.masked_fill(lacking, Status.DEGENERATE)

    def _finish(self, problem: _Problem, state: _State) -> tuple[Tensor, ...]:
        W, count = spatial.as_complex(state.rows), self._count(problem)
        # The reference channel is `heard @ z`, and `z` is `inv(W)` times the sources.
        gains = (problem.heard[:, :, None] @ lu.inverse(W)).mT[:, :, :count]
        forms = spatial.quadratic_forms(state.rows[:, :count].detach())
        power = (forms * problem.bins.covariance.detach().flatten(1, 2)[:, None]).sum(2)
        loudness = gains[..., 0].detach().abs() * power.mT.clamp(min=0).sqrt()
        loudness = (loudness / safe.rms(loudness, (1, 2))).square().sum(1)
        order = loudness.argsort(dim=1, descending=True, stable=True)[:, None, :, None]
        filters = (gains * W[:, :, :count]).take_along_dim(order, 2) @ problem.whitening
        return apply_filters(filters, problem.x), filters, problem.faults

    def _item_bytes(self, problem: _Problem) -> int:
        return _LIVE_SPECTROGRAMS * problem.x[0].numel() * problem.x.element_size()


def _rank(covariance: Tensor) -> Tensor:
    """In a bin, the trace of the whitened covariance counts the directions that hold sound."""
    return spatial.trace(covariance).amax(1)


def _whitened(x: Tensor, screen: bool) -> _Problem:
    """Whiten every bin once, after which float32 resolves even microphones close together."""
    channels, frames, x = x.shape[1], x.shape[3], x.transpose(1, 2).contiguous().resolve_conj()
    parts = torch.view_as_real(x.detach()).flatten(1)
    unit = safe.power_of_two(torch.maximum(parts.amax(1), -parts.amin(1)))[:, None, None, None]
    seen = screening.screened(x, unit) if screen else screening.unscreened(x)
    scaled = x * (seen.gains * seen.frames / unit)
    gram = scaled @ scaled.mH / frames
    live = screening.live_channels(seen, gram) if screen else seen.gains
    gram = gram * (live * live.mT)
    powers = factor.diagonal(gram)
    own = powers.mean(2, keepdim=True)
    loading = _OWN_LOADING * own + _COMMON_LOADING * own.mean(1, keepdim=True) + epsilon(own) ** 2
    # A little of every channel in each row leaves a dead or repeated one to the last rows.
    blend = probe(own.new_empty(1, channels**2)).view(channels, -1)
    blend = factor.identity(gram) + 0.2 * blend / channels
    loaded = gram + loading[..., None] * factor.identity(gram)
    root = factor.cholesky(blend @ loaded @ blend.mH, 0 * loading)
    whitening = torch.linalg.solve_triangular(root, blend.expand(root.shape), upper=False) * live.mT
    z = whitening @ scaled
    products = spatial.outer_products(z.real.contiguous(), z.imag.contiguous())
    covariance = spatial.covariances(products, products.new_ones(len(x), 1, 1, frames))[:, 0]

    loudness = powers.detach().sum(1)
    reference = (loudness > _DEAD * loudness.amax(1, keepdim=True)).byte().argmax(1)
    column = loaded.take_along_dim(reference[:, None, None, None], 3)
    level = unit[..., 0] / seen.gains[..., 0].take_along_dim(reference[:, None, None], 2)
    heard = (whitening @ column)[..., 0].conj() * level
    # Where a channel adds nothing, lightly weighted noise would pass for the best of sources.
    lacking = (_rank(covariance.detach()) < channels - 0.5) & screen
    most_weight = torch.where(lacking, 1 / steering.FLOOR, steering.MOST_WEIGHT).to(unit.dtype)
    bins = steering.Bins(products, covariance, most_weight[:, None, None])
    return _Problem(x.transpose(1, 2), whitening * (seen.gains.mT / unit), bins, heard, seen.faults)
