"""From a solver's hooks to what the loop calls in each step: the layer, and the step itself."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as recomputed

from torchsep.core.compiling import Compiled, TracedLayer
from torchsep.core.controller import Controller
from torchsep.core.loop import Verdict, judged
from torchsep.core.precision import full_precision
from torchsep.core.schedule import Knob, Layer, Scalar, Schedule, layer_prior


class Layers(NamedTuple):
    """Gives each step its `Layer`.

    Attributes:
        open_loop: No gradient passes through the controller's statistics.
        traced: The layers are for a compiled step.
    """

    knobs: Callable[[int], Mapping[str, Knob]]
    statistics: Callable[[Any, Any, Any], list[Scalar]]
    schedule: Schedule | None
    controller: Controller | None
    prior: nn.Module | None
    open_loop: bool = False
    traced: bool = False

    def next(self, index: int, problem: Any, previous: Any, state: Any) -> Layer:
        if self.controller is None:
            return self.at(index, state[0])
        with torch.no_grad() if self.open_loop else nullcontext():
            statistics = self.statistics(problem, previous, state)
        return self.at(index, state[0], self.controller(statistics, index, state[0]))

    def at(self, index: int, like: Tensor, shifts: Tensor | None = None) -> Layer:
        """`like` is the iterate, and `shifts` are the controller's."""
        knobs: Mapping[str, Any] = self.knobs(index)
        offsets = {} if self.schedule is None else self.schedule(knobs, index, like, shifts)
        if self.traced:
            return TracedLayer(index, knobs, offsets, layer_prior(self.prior, index), like)
        values = {
            name: knob.shifted(offsets[name]) if name in offsets else knob.classical
            for name, knob in knobs.items()
        }
        return Layer(index, values, layer_prior(self.prior, index))


class Steps(NamedTuple):
    """Takes a step, and stores no more for the backward pass than it was asked to.

    Attributes:
        status: The stopping test; None in the fixed way.
        checkpoint: Recompute each step in the backward pass.
        untracked: So many first steps have no gradient.
    """

    step: Callable[[Any, Any, Layer], Any]
    status: Callable[[Any, Any, Any], Tensor] | None
    compiled: Compiled | None
    checkpoint: bool
    untracked: int

    def take(self, problem: Any, state: Any, layer: Layer) -> tuple[Any, Verdict | None]:
        if layer.index < self.untracked:
            with torch.no_grad():
                return self._launch(problem, state, layer)
        if self.checkpoint and torch.is_grad_enabled():
            return recomputed(self._exactly, problem, state, layer, use_reentrant=False)
        return self._launch(problem, state, layer)

    def _exactly(self, problem: Any, state: Any, layer: Layer) -> tuple[Any, Verdict | None]:
        # The backward pass repeats the step outside `solve`.
        with full_precision(state[0].device, network=True):
            return self._launch(problem, state, layer)

    def _launch(self, problem: Any, state: Any, layer: Layer) -> tuple[Any, Verdict | None]:
        if self.compiled is None:
            return self._tested(problem, state, layer)
        return self.compiled(self._tested, problem, state, layer)

    def _tested(self, problem: Any, state: Any, layer: Layer) -> tuple[Any, Verdict | None]:
        after = self.step(problem, state, layer)
        if self.status is None:
            return after, None
        with torch.no_grad():
            return after, judged(after, self.status(problem, state, after))
