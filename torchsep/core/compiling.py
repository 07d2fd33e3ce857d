"""Compiling a solver's step, so that one graph serves every layer."""

import itertools
import types
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsep.core.batch import tree_map
from torchsep.core.schedule import Knob, Layer, Scalar
from torchsep.core.tensors import real_dtype

# Each way, dtype and phase of a solver is a graph; torch's own limit is 8.
_MOST_GRAPHS = 64
_SERIAL = itertools.count()


class Compiled:
    """Calls `step(problem, state, layer)` as compiled graphs, which a solver's copies share."""

    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        # Torch files graphs, and the sizes that it has seen change, under a function's code.
        code = _in_graph.__code__.replace(co_name=f"{name}_step_{next(_SERIAL)}")
        own: Any = types.FunctionType(code, _in_graph.__globals__)
        self._graphs = torch.compile(own, **{"recompile_limit": _MOST_GRAPHS, **options})

    def __call__(self, step: Callable[..., Any], problem: Any, state: Any, layer: Layer) -> Any:
        return self._graphs(step, problem, _distinct(state), layer)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """As with any module, what is pickled comes back not compiled."""
        return type(None), ()


class TracedLayer(Layer):
    """A layer whose numbers enter the graph as one tensor; as constants, each would need a graph.

    A step that reads `index` still works, but is compiled again as that changes.
    """

    def __init__(
        self,
        index: int,
        knobs: Mapping[str, Knob],
        offsets: Mapping[str, Tensor],
        prior: nn.Module | None,
        like: Tensor,
    ) -> None:
        numbers = {name: k.classical for name, k in knobs.items() if isinstance(k.classical, float)}
        self.index, self.prior, self._knobs = index, prior, knobs
        self._names, self._learned = tuple(numbers), tuple(offsets)
        self._numbers = torch.tensor([*numbers.values()], dtype=real_dtype(like), device="cpu")
        self._numbers = self._numbers.to(like.device, non_blocking=True)
        self._offsets = torch.stack([*offsets.values()]) if offsets else None

    def __getitem__(self, name: str) -> Scalar:
        knob: Any = self._knobs[name]
        if name in self._names:
            knob = type(knob)(self._numbers[self._names.index(name)], *knob[1:])
        if self._offsets is None or name not in self._learned:
            return knob.classical
        return knob.shifted(self._offsets[self._learned.index(name)])

    @property
    def values(self) -> dict[str, Scalar]:  # type: ignore[override]
        return {name: self[name] for name in self._knobs}


def _in_graph(step: Callable[..., Any], problem: Any, state: Any, layer: Layer) -> Any:
    return tree_map(_contiguous, step(problem, state, layer))


def _contiguous(part: Any) -> Any:
    return part.contiguous() if isinstance(part, Tensor) else part


def _distinct(state: Any) -> Any:
    """A graph is tied to its inputs' strides, and to which of them are one tensor."""
    seen: set[int] = set()

    def distinct(part: Any) -> Any:
        repeated = isinstance(part, Tensor) and id(part) in seen
        seen.add(id(part))
        return part.clone(memory_format=torch.contiguous_format) if repeated else _contiguous(part)

    return tree_map(distinct, state)
