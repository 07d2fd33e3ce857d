"""Plug-and-play recovery of images."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchsep.core import checks, safe
from torchsep.core.schedule import Free, Knob, Layer, Positive, Preset
from torchsep.core.solution import Solution, Status
from torchsep.core.solver import Solver, prior_of
from torchsep.core.tensors import TensorLike, as_tensor, real_dtype
from torchsep.imaging.start import noise_level, smooth_start
from torchsep.linalg.dense import Dense
from torchsep.linalg.maps import LinearMap
from torchsep.linalg.ridge import ridge_solution, typical_gain
from torchsep.operators.base import Bound, Operator, read_start
from torchsep.operators.matrix import bind
from torchsep.priors import calls
from torchsep.priors.patches import PatchShrinkage

# The first and the last level, as shares of the image's contrast.
_FIRST_LEVEL, _LAST_LEVEL = 0.4, 0.016
_MOMENTUM, _FADING = 0.8, 0.98
# Ridges as shares of the operator's gain: that of the start, and the least of any step.
_START_RIDGE, _LEAST_RIDGE = 0.05, 1e-4
# The start needs no accuracy, and its ridge makes its equations easy.
_START_CG_STEPS = 6
_LIVE_IMAGES = 64


@dataclass(frozen=True, eq=False)
class ImageSolution(Solution):
    """A `Solution` with the noise level that was used.

    Attributes:
        noise_std: The given or the estimated standard deviation of the noise, shape `(...)`.
    """

    noise_std: Tensor


class _Problem(NamedTuple):
    """The user's data, noise and images are `unit` times these."""

    y: Tensor
    A: LinearMap
    gain: Tensor
    unit: Tensor
    noise_std: Tensor | None
    start: Tensor | None
    shape: tuple[int, ...]


class _Scales(NamedTuple):
    peak: Tensor
    contrast: Tensor
    noise_std: Tensor


class _State(NamedTuple):
    image: Tensor  # after the data step
    previous: Tensor
    correction: Tensor  # what the data step added
    noise_share: Tensor  # of the level's square
    residual: Tensor  # of the fixed point, as a share of the contrast; Inf while the level falls
    scales: _Scales
    memory: tuple[Tensor, ...]


class PlugAndPlay(Solver[_Problem, _State]):
    r"""Recover an image from linear measurements `y = A s + noise`, with a denoiser as the prior.

    Each step denoises, and then moves the image towards the data:

        z = prior(s + momentum * (s - previous s), level)
        s = z + A^H inv(A A^H + ridge I) (y - A z),   ridge = noise_std^2 / level^2

    This is half-quadratic splitting (Zhang, Li, Zuo, Zhang, Van Gool and Timofte, 2021), with
    momentum. The level starts near the image's contrast, and falls to a floor that the noise sets.
    An item has converged when the level is at its floor, and the two lines change the image by less
    than `tol` times its contrast. The answer is `s` for exact data, and nearly `z` for noisy data.

    Shapes: `y (..., *data_shape)`, result `(..., *source_shape)`.

    Learnable per layer: the `level`, the `noise_weight` in its floor, a factor on the `ridge`, the
    `momentum`, and the prior's parameters.

    Args:
        prior: A denoiser; by default `priors.PatchShrinkage()`. It sees each image in its own
            shape, scaled so that its brightest parts are about 1.
        annealing: The factor by which the level falls in each step.
        cg_steps: The conjugate-gradient steps of a data step, if `A` has no closed form. Each run
            starts from the last one's answer.
        max_iter: The most steps an item may take.
        tol: The stopping tolerance, by default 1e-3. With 0, exactly `max_iter` steps are taken.
    """

    _advice: ClassVar[dict[Status, str]] = {Status.DIVERGED: calls.UNSTABLE}

    def __init__(
        self,
        prior: nn.Module | None = None,
        *,
        annealing: float = 0.94,
        cg_steps: int = 12,
        max_iter: int = 500,
        tol: float | None = None,
    ) -> None:
        super().__init__(max_iter, tol, PatchShrinkage() if prior is None else prior)
        calls.check_call(prior, "denoiser")
        self.annealing = checks.number("annealing", annealing, above=0, below=1)
        self.cg_steps = checks.integer("cg_steps", cg_steps, least=1)

    def solve(
        self,
        y: TensorLike,
        A: TensorLike | Operator,
        noise_std: TensorLike | None = None,
        *,
        start: TensorLike | None = None,
        history: bool = False,
    ) -> ImageSolution:
        """Recover images.

        Args:
            y: The measurements, shape `(..., *data_shape)`.
            A: An `Operator`, a linear physics of DeepInverse, or for signals a matrix.
            noise_std: The root mean square of the noise in one measurement, in the units of `y`: a
                number, or one per item. Give 0 for exact data. None estimates it.
            start: A guess of the images, which replaces the smooth first one.
            history: Keep the images after every step.

        Returns:
            A solution whose value has shape `(..., *source_shape)`.
        """
        bound = bind(A, y, checked=not self._fixed, name="y")

        def problem(y: Tensor) -> _Problem:
            return self._prepare(bound._replace(x=y), noise_std, start)

        return self._solve_batch(bound.batch("y"), problem, ImageSolution, history)

    def _prepare(
        self, bound: Bound, noise_std: TensorLike | None, start: TensorLike | None
    ) -> _Problem:
        A, y, checked = bound.map, bound.x, not self._fixed
        gain = typical_gain(A)
        unit = (safe.rms(y) / gain.sqrt()).detach()
        noise = None if noise_std is None else _read_noise(noise_std, bound, checked) / unit
        like = A.like.to(y.dtype if isinstance(A, Dense) else A.like.dtype).expand(len(y), -1)
        guess = None if start is None else read_start(start, bound, like, checked) / unit
        return _Problem(y / unit, A, gain, unit, noise, guess, bound.source_shape)

    def _knobs(self, index: int) -> dict[str, Knob]:
        falling = math.ceil(math.log(_LAST_LEVEL / _FIRST_LEVEL) / math.log(self.annealing))
        return {
            "level": Positive(max(_FIRST_LEVEL * self.annealing**index, _LAST_LEVEL)),
            "noise_weight": Positive(1.0),
            "ridge": Positive(1.0),
            # It fades at the last level, where it could keep a non-convex prior swinging for ever.
            "momentum": Free(_MOMENTUM * _FADING ** max(index - falling, 0)),
            "least_residual": Preset(math.inf if index < falling else 0.0),
        }

    def _start(self, problem: _Problem) -> _State:
        y, A, gain, shape = problem.y, problem.A, problem.gain, problem.shape
        steps = min(self.cg_steps, _START_CG_STEPS)

        def correct(residual: Tensor) -> Tensor:
            return ridge_solution(A, residual, _START_RIDGE * gain, gain, steps)

        smooth, correction = smooth_start(y, A, shape, correct)
        image, noise_std = smooth + correction, problem.noise_std
        if noise_std is None:
            noise_std = noise_level(correction, A, shape, correct)
        peak = safe.sqrt(safe.squared(smooth).amax(1, keepdim=True)) + 1e-6
        variance = safe.energy(image - image.mean(1, keepdim=True)) / A.columns
        scales = _Scales(peak, (variance + (1e-5 * peak).square()).sqrt(), noise_std)
        image = image if problem.start is None else problem.start
        memory = calls.first_memory(prior_of(self), smooth / peak, shape)
        zeros = torch.zeros_like(peak)
        return _State(image, image, correction, zeros, zeros + torch.inf, scales, memory)

    def _step(self, problem: _Problem, state: _State, layer: Layer) -> _State:
        A, gain, (peak, contrast, noise_std) = problem.A, problem.gain, state.scales
        floor = (layer["noise_weight"] * noise_std).square() / gain
        variance = (layer["level"] * contrast).square() + floor
        ahead = state.image + layer["momentum"] * (state.image - state.previous)
        assert layer.prior is not None
        denoised, memory = calls.denoise_remembering(
            layer.prior, ahead / peak, variance.sqrt() / peak, problem.shape, state.memory
        )
        denoised = denoised * peak
        ridge = layer["ridge"] * noise_std.square() / variance + _LEAST_RIDGE * gain
        misfit = problem.y - A.apply(denoised)
        correction = ridge_solution(A, misfit, ridge, gain, self.cg_steps, state.correction)
        image = denoised + correction
        change = (safe.energy((image - ahead).detach()) / A.columns).sqrt() / contrast.detach()
        residual, share = change + layer["least_residual"], floor / variance
        return _State(image, state.image, correction, share, residual, state.scales, memory)

    def _status(self, problem: _Problem, previous: _State, state: _State) -> Tensor:
        return self._verdict(state.residual, 1e-3, 1e-3)

    def _finish(self, problem: _Problem, state: _State) -> tuple[Tensor, ...]:
        image = state.image - state.noise_share * state.correction
        return image * problem.unit, (state.scales.noise_std * problem.unit)[:, 0]

    def _item_bytes(self, problem: _Problem) -> int:
        return problem.y.element_size() * (_LIVE_IMAGES * problem.A.columns + 4 * problem.A.rows)


def _read_noise(noise_std: TensorLike, bound: Bound, checked: bool) -> Tensor:
    """The user's noise level, shape `(batch, 1)`."""
    y, batch_shape = bound.x, bound.batch_shape
    if isinstance(noise_std, int | float):
        level = checks.number("noise_std", noise_std, least=0)
        return y.new_full((len(y), 1), level, dtype=real_dtype(y))
    levels = as_tensor("noise_std", noise_std)
    if levels.is_complex():
        raise TypeError("noise_std must be real")
    # Dimensions of size 1 may follow the batch's, as when the level broadcasts against y.
    while levels.ndim > len(batch_shape) and levels.shape[-1] == 1:
        levels = levels[..., 0]
    sizes = zip(levels.shape[::-1], batch_shape[::-1], strict=False)
    if levels.ndim > len(batch_shape) or any(have not in (1, want) for have, want in sizes):
        raise ValueError(
            f"noise_std has shape {tuple(levels.shape)}, but must be a number or have the batch's "
            f"shape, {batch_shape}"
        )
    if checked:
        checks.finite("noise_std", levels)
        if (levels < 0).any():
            raise ValueError("noise_std must be at least 0")
    return levels.to(y.device, real_dtype(y)).expand(batch_shape).reshape(-1, 1)
