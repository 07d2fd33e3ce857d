"""Plug-and-play recovery of images."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchsep.core import checks, safe
from torchsep.core.precision import full_precision
from torchsep.core.schedule import Free, Knob, Layer, Positive, Preset
from torchsep.core.solution import Solution, Status
from torchsep.core.solver import Solver, prior_of
from torchsep.core.tensors import TensorLike
from torchsep.imaging.faint import without_faint_detail
from torchsep.imaging.measurement import Measurement, read_measurement, read_noise
from torchsep.imaging.misfit import doubts
from torchsep.imaging.noise import noise_level
from torchsep.imaging.screening import Screening, screen
from torchsep.imaging.start import CG_STEPS, Sketcher, contrast_without_stars
from torchsep.linalg.dense import Dense
from torchsep.linalg.maps import LinearMap
from torchsep.linalg.ridge import ridge_solution, typical_gain
from torchsep.operators.base import Bound, Operator, read_start
from torchsep.operators.matrix import bind
from torchsep.priors import calls
from torchsep.priors.patches import PatchShrinkage
from torchsep.priors.scene_net import SceneNet

# The first and the last level, as shares of the image's contrast.
_FIRST_LEVEL, _LAST_LEVEL = 0.4, 0.016
_MOMENTUM, _FADING = 0.8, 0.98
# The least ridge of any step, as a share of the operator's gain.
_LEAST_RIDGE = 1e-4
# The least share of the contrast that is left without the stars.
_DIMMEST = 1e-4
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

    data: Measurement
    y: Tensor  # times the weights, as A is
    A: LinearMap
    gain: Tensor
    unit: Tensor
    noise_std: Tensor | None
    start: Tensor | None
    ground: Tensor  # a smooth image, to which the prior adds the detail


class _Scales(NamedTuple):
    peak: Tensor
    contrast: Tensor
    last_contrast: Tensor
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

    The classical way first leaves out hot, clipped and padded measurements, and afterwards checks
    the answer against the data; see `concerns`.

    Shapes: `y (..., *data_shape)`, result `(..., *source_shape)`.

    Learnable per layer: the `level`, the `noise_weight` in its floor, a factor on the `ridge`, the
    `momentum`, and the prior's parameters.

    Args:
        prior: A denoiser; by default `priors.PatchShrinkage()`. It sees each image in its own
            shape, scaled so that its brightest parts are about 1.
        annealing: The factor by which the level falls in each step.
        cg_steps: The conjugate-gradient steps of a data step, if `A` has no closed form. Each run
            starts from the last one's answer.
        nonnegative: Clamp `z` and the answer at 0. The image must be real.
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
        nonnegative: bool = False,
        max_iter: int = 500,
        tol: float | None = None,
    ) -> None:
        super().__init__(max_iter, tol, PatchShrinkage() if prior is None else prior)
        calls.check_call(prior, "denoiser")
        self.annealing = checks.number("annealing", annealing, above=0, below=1)
        self.cg_steps = checks.integer("cg_steps", cg_steps, least=1)
        self.nonnegative = checks.flag("nonnegative", nonnegative)

    def solve(
        self,
        y: TensorLike,
        A: TensorLike | Operator,
        noise_std: TensorLike | None = None,
        weight: TensorLike | None = None,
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
            weight: Multiplies each measurement and its row of `A`, so its noise is taken to be
                `noise_std / weight`. It broadcasts against `y`. Where it is 0, `y` may be anything.
            start: A guess of the images, which replaces the smooth first one.
            history: Keep the images after every step.

        Returns:
            A solution whose value has shape `(..., *source_shape)`.
        """
        bound = bind(A, y, checked=not self._fixed, name="y")
        if self.nonnegative and bound.map.like.is_complex():
            raise ValueError("nonnegative=True needs a real image; give Fourier real=True")
        with full_precision(bound.x.device, network=self._fixed):
            data = read_measurement(bound, weight, checked=not self._fixed)
            batch = bound._replace(x=data.y).batch("y")
            if not self._fixed:
                batch.check()
            screened = Screening(data) if self._fixed else screen(data)

            def problem(y: Tensor) -> _Problem:
                return self._prepare(bound, screened.data._replace(y=y), noise_std, start)

            batch = batch._replace(data={"y": screened.data.y})
            found = self._solve_batch(batch, problem, ImageSolution, history)
            if self._fixed:
                return found
            doubted = doubts(screened.data, found.value, found.noise_std).sentences()
            return replace(
                found,
                value=screened.filled(found.value),
                history=None if found.history is None else screened.filled(found.history),
                concerns=screened.concerns + doubted,
            )

    def _prepare(
        self,
        bound: Bound,
        data: Measurement,
        noise_std: TensorLike | None,
        start: TensorLike | None,
    ) -> _Problem:
        (y, A), checked = data.whitened(), not self._fixed
        gain = typical_gain(A)
        unit = (safe.rms(y) / gain.sqrt()).detach()
        noise = None if noise_std is None else read_noise(noise_std, bound, checked) / unit
        dtype = y.dtype if isinstance(data.A, Dense) else A.like.dtype
        like = A.like.to(dtype).expand(len(y), -1)
        guess = None if start is None else read_start(start, bound, like, checked) / unit
        data, y, ground = data._replace(y=data.y / unit), y / unit, torch.zeros_like(unit)
        if checked and (scattered := data.is_scattered()).any():
            ground = scattered * Sketcher(A, gain, data.source_shape).bridge(y)
        return _Problem(data, y, A, gain, unit, noise, guess, ground)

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
        y, A, shape = problem.y, problem.A, problem.data.source_shape
        sketcher = Sketcher(A, problem.gain, shape, min(self.cg_steps, CG_STEPS))
        smooth, correction = sketcher.sketch(y - A.apply(problem.ground.expand(-1, A.columns)))
        smooth = smooth + problem.ground
        image, noise_std = smooth + correction, problem.noise_std
        if noise_std is None:
            noise_std = noise_level(problem.data, sketcher, correction)
        peak = safe.sqrt(safe.squared(smooth).amax(1, keepdim=True)) + 1e-6
        variance = safe.energy(image - image.mean(1, keepdim=True)) / A.columns
        contrast = last = (variance + (1e-5 * peak).square()).sqrt()
        if not self._fixed:
            last = torch.hypot(contrast_without_stars(image), _DIMMEST * contrast + 1e-5 * peak)
        scales = _Scales(peak, contrast, last, noise_std)
        image = image if problem.start is None else problem.start
        memory = calls.first_memory(prior_of(self), smooth / peak, shape)
        zeros = torch.zeros_like(peak)
        return _State(image, image, correction, zeros, zeros + torch.inf, scales, memory)

    def _step(self, problem: _Problem, state: _State, layer: Layer) -> _State:
        A, gain, (_, contrast, last_contrast, noise_std) = problem.A, problem.gain, state.scales
        floor = (layer["noise_weight"] * noise_std).square() / gain
        variance = (layer["level"] * contrast).square() + floor
        ahead = state.image + layer["momentum"] * (state.image - state.previous)
        denoised, memory = self._denoised(problem, state, layer, ahead, variance)
        ridge = layer["ridge"] * noise_std.square() / variance + _LEAST_RIDGE * gain
        misfit = problem.y - A.apply(denoised)
        correction = ridge_solution(A, misfit, ridge, gain, self.cg_steps, state.correction)
        image = denoised + correction
        change = (safe.energy((image - ahead).detach()) / A.columns).sqrt() / contrast.detach()
        residual = change + layer["least_residual"]
        # Once the level is at its floor, the annealing goes on in the contrast, if stars raised it.
        lower = torch.maximum(self.annealing * contrast, last_contrast)
        scales = state.scales._replace(contrast=torch.where(residual.isinf(), contrast, lower))
        residual = torch.where(contrast > last_contrast, torch.inf, residual)
        return _State(image, state.image, correction, floor / variance, residual, scales, memory)

    def _denoised(
        self, problem: _Problem, state: _State, layer: Layer, s: Tensor, variance: Tensor
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        """`prior(s, level)` and its memory."""
        prior, peak, shape = layer.prior, state.scales.peak, problem.data.source_shape
        assert prior is not None
        z, memory = calls.denoise_remembering(
            prior, (s - problem.ground) / peak, variance.sqrt() / peak, shape, state.memory
        )
        z = z * peak + problem.ground
        return z.relu() if self.nonnegative else z, memory

    def _status(self, problem: _Problem, previous: _State, state: _State) -> Tensor:
        return self._verdict(state.residual, 1e-3, 1e-3)

    def _finish(self, problem: _Problem, state: _State) -> tuple[Tensor, ...]:
        image = state.image - state.noise_share * state.correction
        # Older priors keep the outputs of their fixed and unrolled solvers.
        prior = prior_of(self)
        if isinstance(prior, SceneNet) or (isinstance(prior, PatchShrinkage) and not self._fixed):
            sketcher = Sketcher(problem.A, problem.gain, problem.data.source_shape)
            image = without_faint_detail(image, problem.y, sketcher, state.scales.noise_std)
        image = image.relu() if self.nonnegative else image
        if problem.A.support is not None:
            image = image * problem.A.support
        return image * problem.unit, (state.scales.noise_std * problem.unit)[:, 0]

    def _item_bytes(self, problem: _Problem) -> int:
        return problem.y.element_size() * (_LIVE_IMAGES * problem.A.columns + 4 * problem.A.rows)
