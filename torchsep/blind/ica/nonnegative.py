"""Non-negative ICA."""

from typing import ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from torchsep.blind.ica import rotations, screening
from torchsep.blind.ica.base import ICASolver, Whitened
from torchsep.core import checks, safe
from torchsep.core.batch import choose
from torchsep.core.schedule import Free, Knob, Layer, Positive, Scalar
from torchsep.core.solution import Status
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor
from torchsep.linalg.whitening import unit_rows

# Sources that keep this much negative power each, of a variance of 1, were never non-negative.
_TOO_NEGATIVE = 0.1
# A source that stays this many standard deviations above zero can be turned at no cost.
_UNGROUNDED = 0.25
# In standard errors.
_LEAK_EVIDENCE = 4.0


class _State(NamedTuple):
    rotation: Tensor
    velocity: Tensor  # the last step, as a skew-symmetric matrix
    age: Tensor  # steps since the momentum restarted; (batch,), as the rest
    backtracking: Tensor  # halves when even a step without momentum is refused
    error: Tensor


class NonNegativeICA(ICASolver[_State]):
    """Separate independent non-negative sources, by rotating whitened data into the orthant.

    It minimises `J = mean_t |min(y(t), 0)|^2 / 2` over rotations `y = R z` of the whitened but
    uncentred data. A step turns by the Newton angle

        angle <- -step * J' / max(J'', guard)

    in every plane of two sources in turn ("givens"), or once along the steepest descent
    ("geodesic"). A step that raises `J` is refused. Each source must come close to zero at times.

    Shapes: `x (..., channels, time)`, result `(..., components, time)`.

    Learnable per layer: the `step` (over-relaxation), a factor on the `momentum`, and a softer
    negativity: a value counts as negative below `softness * (its source's mean - depth)`. The
    classical `softness` is 0; near 1 many more samples take part, which speeds the first steps.

    Sources: Ouedraogo, Souloumiac and Jutten, "Non-negative independent component analysis
    algorithm based on 2D Givens rotations and a Newton optimization", LVA/ICA 2010, which also
    gives Plumbley's geodesic search.

    Args:
        n_components: The number of sources; by default the rank of the data.
        method: See above.
        momentum: Carry on in the direction of the last step, until that raises `J`.
        max_iter: The most steps; a step of "givens" is a sweep over all pairs.
        tol: The largest Newton angle of a step, in radians, at which to stop.
    """

    _nonnegative = True
    _advice: ClassVar[dict[Status, str]] = {
        Status.DEGENERATE: "no rotation makes the sources non-negative, or many do because a "
        "source never comes near zero, or the rank is too low; do not centre x, give it an "
        "offset or normalise its samples, lower n_components, or use RelativeNewtonICA",
    }

    def __init__(
        self,
        n_components: int | None = None,
        *,
        method: Literal["givens", "geodesic"] = "givens",
        momentum: bool = True,
        max_iter: int = 2000,
        tol: float | None = None,
    ) -> None:
        super().__init__(n_components, max_iter, tol)
        self.method = checks.choice("method", method, ("givens", "geodesic"))
        self.momentum = checks.flag("momentum", momentum)

    def _knobs(self, index: int) -> dict[str, Knob]:
        knobs: dict[str, Knob] = {
            "step": Positive(1.0),
            "softness": Free(0.0),
            "depth": Positive(1.0),
        }
        return {**knobs, "momentum": Positive(1.0)} if self.momentum else knobs

    def _prepare(self, x: Tensor) -> Whitened:
        # Hiss would be one more source, and one that no rotation makes non-negative.
        return super()._prepare(x if self._fixed else x * ~screening.hissing(x))

    def _start(self, problem: Whitened) -> _State:
        # The reflection that puts the data's mean on the diagonal of the positive orthant.
        live = problem.whitening.live
        mean, diagonal = unit_rows(problem.z.mean(2)), unit_rows(live)
        sign = torch.where(safe.inner(mean, diagonal) > 0, -1.0, 1.0)
        normal = unit_rows(mean - sign * diagonal)
        rotation = sign[..., None] * (
            factor.identity(live) - 2 * normal[..., None] * normal[:, None]
        )
        zero = torch.zeros_like(live[:, 0])
        return _State(rotation, torch.zeros_like(rotation), zero, zero + 1, zero + 1)

    def _statistics(self, problem: Whitened, previous: _State, state: _State) -> list[Scalar]:
        sources = state.rotation @ problem.z
        below = rotations.negativity(sources, 0.0) / sources.shape[1]
        return [
            *super()._statistics(problem, previous, state),
            (below + 1e-9).log() / 5 + 2,
            (sources < 0).to(below.dtype).mean((1, 2)).sqrt(),
            sources.mean((1, 2)),
            state.backtracking,
            state.age / (state.age + 2),
        ]

    def _step(self, problem: Whitened, state: _State, layer: Layer) -> _State:
        live, mean = problem.whitening.live, problem.z.mean(2, keepdim=True)
        z, margin = problem.z - layer["softness"] * mean, -layer["softness"] * layer["depth"]
        rotate = rotations.givens_sweep if self.method == "givens" else rotations.geodesic_step
        step = layer["step"] * state.backtracking[:, None, None]

        ahead = _carried_on(state, layer) if self.momentum else state.rotation
        turn = rotate(ahead @ z, live, step, margin)
        trial = rotations.reorthogonalised(turn @ ahead)

        error = (rotations.angles(turn) / step).detach().abs().amax((1, 2))
        taken, fell = _judged(state.rotation, trial, z, margin)
        # Once rounding hides the cost's changes, the angles show whether momentum helps.
        onward = taken & (fell | (error < state.error)) & self.momentum
        failed = ~taken & (state.age == 0)
        rotation = choose(taken, trial, state.rotation)
        # No rotation need be spent on turning a source whose mean is negative upside down.
        signs = 1 - 2 * (rotation @ mean < 0)
        return _State(
            signs * rotation,
            rotations.angles(trial @ state.rotation.mT) * signs * signs.mT,
            torch.where(onward, state.age + 1, 0.0),
            (state.backtracking * torch.where(failed, 0.5, 1.25)).clamp(1e-3, 1),
            error,
        )

    def _status(self, problem: Whitened, previous: _State, state: _State) -> Tensor:
        return self._verdict(state.error, 1e-5, 1e-8, floor=8 * epsilon(state.error))

    def _review(self, problem: Whitened, state: _State, status: Tensor) -> Tensor:
        sources, count = state.rotation @ problem.z, problem.whitening.live.sum(1)
        negative = 2 * rotations.negativity(sources, 0.0) > _TOO_NEGATIVE * count
        # Among few samples, the least lies further from zero by chance.
        allowed = _UNGROUNDED + 20 / sources.shape[2]
        loose = (sources.amin(2) > allowed).any(1) & (count > 1)
        wrong = negative | loose | _misses_origin(problem) | _leaks(sources, problem.samples)
        return status.masked_fill(wrong & (status == Status.CONVERGED), Status.DEGENERATE)


def _carried_on(state: _State, layer: Layer) -> Tensor:
    """The rotation after a share of the last step again, which grows as Nesterov's does."""
    share = layer.like("momentum", state.age) * state.age / (state.age + 2)
    return rotations.cayley(share[:, None, None] * state.velocity) @ state.rotation


@torch.no_grad()
def _judged(rotation: Tensor, trial: Tensor, z: Tensor, margin: Scalar) -> tuple[Tensor, Tensor]:
    """Whether `J` is no higher at the trial, and whether it is lower, beyond its rounding."""
    before, after = (rotations.negativity(each @ z, margin) for each in (rotation, trial))
    rounding = 4 * epsilon(after) * before.sqrt()
    return ~(after > before + rounding), after < before - rounding


def _leaks(sources: Tensor, samples: Tensor) -> Tensor:
    """Whether a source's being near zero tells of the others, as when the data have an offset."""
    near = (-4 * (sources - sources.amin(2, keepdim=True).clamp(min=0)).clamp(min=-0.5)).exp()
    slope, length = 4 * near.mean(2, keepdim=True), sources.shape[2]
    near, sources = (each - each.mean(2, keepdim=True) for each in (near, sources))
    moments = near @ sources.mT / length
    own = factor.diagonal(moments)[..., None]
    # A leak `d` of another source gives a moment of `d * gain`. The method's own is `1 / sqrt(T)`.
    gain, noise = slope + own, near.square().mean(2, keepdim=True) - own.square()
    limit = _LEAK_EVIDENCE * ((noise + gain.square()) / samples.clamp(max=5000)).sqrt()
    return ((moments - torch.diag_embed(own[..., 0])).abs() > limit).flatten(1).any(1)


def _misses_origin(problem: Whitened) -> Tensor:
    """Whether no values of the sources give zero data, as when every sample sums to one."""
    mixing = problem.whitening.inverse
    explained = (mixing @ problem.z.mean(2, keepdim=True))[..., 0]
    offset = problem.offset * (mixing != 0).any(2)
    unit = explained.abs().amax(1, keepdim=True) + offset.abs().amax(1, keepdim=True)
    sizes = [safe.energy(safe.divide(part, unit))[:, 0] for part in (offset, explained)]
    return (sizes[0] > sizes[1]) & (problem.whitening.live.sum(1) > 1)
