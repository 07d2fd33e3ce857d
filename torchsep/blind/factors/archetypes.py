"""Blind unmixing of non-negative spectra by archetypal analysis."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsep.blind.factors.entropic import (
    ARCHETYPE_ENTROPY,
    State,
    descend,
    first_state,
    pixel_weights,
)
from torchsep.blind.factors.gaps import Gaps, find_gaps
from torchsep.blind.factors.noise import measure_noise, without_noise
from torchsep.blind.factors.pixels import Pixels, sample_pixels
from torchsep.core import checks
from torchsep.core.batch import tree_map
from torchsep.core.binding import read_batch
from torchsep.core.schedule import Bounded, Knob, Layer, Positive, Preset
from torchsep.core.solution import RUNNING, Solution, Status
from torchsep.core.solver import Solver
from torchsep.core.tensors import TensorLike
from torchsep.linalg.dense import Dense
from torchsep.linalg.nonnegative.active_set import ActiveSet
from torchsep.linalg.nonnegative.problem import Given

# After so many steps, only the restarts of lowest cost go on.
_SCREENING_STEPS, _SURVIVORS = 60, 4
# Data whose sum is below this share of their absolute sum are not non-negative with noise.
LEAST_NET_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class ArchetypalSolution(Solution):
    """Abundances `(..., components, pixels)`, the most common first; `mixing @ value` is about `x`.

    Attributes:
        mixing: The archetypes' spectra in the data's units, shape `(..., bands, components)`.
    """

    mixing: Tensor


class _Problem(NamedTuple):
    scenes: Tensor
    gaps: Gaps
    pixels: Pixels  # the sample to which the archetypes are fitted


class ArchetypalAnalysis(Solver[_Problem, State]):
    r"""Find the pure spectra of a scene, and how much of each every pixel holds.

    Pixels `Z` get unit length. Each archetype is an average of pixels, `E = Z B`, and each
    pixel is nearly an average of archetypes, `Z = E A`. Entropic descent (Zouaoui, Muhawenayo,
    Rasti, Chanussot and Mairal, 2023) minimises `|Z - Z B A|^2` by turns:

        A <- softmax(log A - step * gradient),   B <- softmax(log B - step * gradient)

    A small entropy penalty takes the place of that paper's early stopping, so that each archetype
    averages out the noise of its purest pixels, and the iteration has a fixed point. The restarts
    run as one batch on a sample of the pixels, and the lowest cost wins. `NNLS` then gives every
    pixel's abundances. Nothing is random, and the order of the pixels does not matter.

    Pixels that a value such as -9999 marks as having no data get abundances of zero, and a stuck
    band is zero in the archetypes. The classical way denoises the sample of a noisy scene.

    Args:
        n_components: The number of materials. Each needs some nearly pure pixels.
        restarts: The number of different starts. After 60 steps, the best four go on.
        sample: The most pixels on which the archetypes are fitted.
        max_iter: The most steps a scene may take.
        tol: The move of an archetype in one step, as a share of the pixels' spread, at which the
            best restart has converged; by default 1e-4. With 0, exactly `max_iter` steps are taken.
    """

    _advice: ClassVar[dict[Status, str]] = {Status.DEGENERATE: "every pixel is zero or has no data"}

    def __init__(
        self,
        n_components: int,
        *,
        restarts: int = 16,
        sample: int = 3000,
        max_iter: int = 3000,
        tol: float | None = None,
    ) -> None:
        super().__init__(max_iter, tol)
        self.n_components = checks.integer("n_components", n_components, least=1)
        self.restarts = checks.integer("restarts", restarts, least=1)
        self.sample = checks.integer("sample", sample, least=self.n_components)

    def solve(self, x: TensorLike, *, history: bool = False) -> ArchetypalSolution:
        """Unmix a batch of scenes.

        Args:
            x: Spectra, shape `(..., bands, pixels)`. Noise may make some values negative.
            history: Keep the abundances after every step.
        """
        batch = read_batch(x=(x, "bands", "pixels"))
        self._check(batch.data["x"])

        concerns: list[str] = []

        def problem(scenes: Tensor) -> _Problem:
            gaps = find_gaps(scenes, scenes.shape[1])
            pixels = sample_pixels(scenes, gaps, self.sample, self.n_components)
            if not self._fixed:
                _check_signs(pixels)
                noise = measure_noise(pixels, self.n_components)
                pixels = without_noise(pixels, noise, self.n_components)
                concerns.extend(noise.cautions())
            return _Problem(scenes, gaps, pixels)

        def solution(*fields: Any) -> ArchetypalSolution:
            return ArchetypalSolution(*fields, concerns=tuple(concerns))

        return self._solve_batch(batch, problem, solution, history)

    def _check(self, x: Tensor) -> None:
        if x.is_complex():
            raise TypeError("x must be real")
        if self.n_components > min(x.shape[-2:]):
            raise ValueError(
                f"n_components is {self.n_components}, but x has only {x.shape[-2]} bands and "
                f"{x.shape[-1]} pixels; its shape must be (..., bands, pixels)"
            )

    def _abundances(self, scenes: Tensor, marked: Tensor, mixing: Tensor) -> Tensor:
        basis, square = Dense(mixing).compressed()
        # Rounding must not let a stuck band of huge values in.
        inside = (basis.matrix * mixing.any(2, keepdim=True)).mT @ scenes
        inside, matrix = torch.where(marked, 0.0, inside).mT, square.matrix
        if len(scenes) > 1:
            matrix = matrix.repeat_interleave(scenes.shape[2], 0)
        solver = ActiveSet(max_iter=2 * self.n_components, tol=0) if self._fixed else ActiveSet()
        found = solver.solve(Given(inside.flatten(0, 1), matrix, None, None)).value
        return found.view(inside.shape).mT

    def _knobs(self, index: int) -> dict[str, Knob]:
        return {
            "abundance_step": Positive(1.0),
            "archetype_step": Positive(1.0),
            "momentum": Bounded(0.7),
            "entropy": Positive(ARCHETYPE_ENTROPY),
            "screening": Preset(index < _SCREENING_STEPS),
            "selecting": Preset(index == _SCREENING_STEPS),
        }

    def _start(self, problem: _Problem) -> State:
        return first_state(problem.pixels, self.n_components, self.restarts)

    def _step(self, problem: _Problem, state: State, layer: Layer) -> State:
        if self.restarts <= _SURVIVORS:
            return descend(problem.pixels, state, layer)
        if layer["screening"]:
            return descend(problem.pixels, state, layer)._replace(move=state.move)
        if layer["selecting"]:
            order = state.cost.argsort(1)
            state = State(*(part.take_along_dim(order, 1) for part in state))
            state = state._replace(cost=state.cost + torch.inf, move=0 * state.move)
        ahead = descend(problem.pixels, State(*(part[:, :_SURVIVORS] for part in state)), layer)
        return tree_map(lambda new, old: torch.cat([new, old[:, _SURVIVORS:]], 1), ahead, state)

    def _status_at_start(self, problem: _Problem, state: State) -> Tensor:
        return torch.where(problem.pixels.weights.any(2)[:, 0], RUNNING, int(Status.DEGENERATE))

    def _status(self, problem: _Problem, previous: State, state: State) -> Tensor:
        # A restart that still moves briskly may yet overtake the best.
        error = torch.maximum(_of_best(state, state.move), state.move.amax(1, keepdim=True) / 10)
        return self._verdict(error, 1e-4, 1e-4)

    def _finish(self, problem: _Problem, state: State) -> tuple[Tensor, ...]:
        scenes, gaps, pixels = problem
        averaging = pixel_weights(pixels, _of_best(state, state.tilt))[:, 0]
        shares = (_of_best(state, state.logits)[:, 0].softmax(1) * pixels.weights).sum(2)
        averaging = averaging.take_along_dim(shares.argsort(1, descending=True)[..., None], 1).mT
        mixing = (pixels.directions @ averaging).clamp(min=0) * (pixels.brightness @ averaging)
        return self._abundances(scenes, gaps.pixels, mixing), mixing

    def _item_bytes(self, problem: _Problem) -> int:
        centred = problem.pixels.centred
        rows = self.restarts * (12 * self.n_components + 3 * centred.shape[1])
        return rows * centred.shape[2] * centred.element_size()


def _check_signs(pixels: Pixels) -> None:
    x = pixels.directions * pixels.brightness
    if (x.sum((1, 2)) < LEAST_NET_SHARE * x.abs().sum((1, 2))).any():
        raise ValueError(
            "x must be non-negative but for noise; do not centre it, and mark missing data by one "
            "value in all the bands of a pixel"
        )


def _of_best(state: State, values: Tensor) -> Tensor:
    return values.take_along_dim(state.cost.argmin(1, keepdim=True), 1)
