"""Relative Newton's pass over the data, and what may be left out of it on a long recording."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.blind import adaptation
from torchsep.blind import newton_system as newton
from torchsep.blind.base import Whitened
from torchsep.blind.densities import Density, Modulus
from torchsep.core.batch import tree_map
from torchsep.linalg.averages import time_averages
from torchsep.linalg.devices import is_host

# From this many values on, a recording is solved by itself, and passes take nearly all the time.
_LONG_RECORDING = 2**18
# Float32 resolves gradients down to this, and the modulus down to this smoothing.
_SINGLE_GRADIENT, _SINGLE_SMOOTHING = 2e-6, 3e-5
_SINGLE_PATIENCE = 6
GRADIENT_NOISE, LEAST_FALL = 5e-7, 1e-11
# Once the gradient is this small, the Hessian is renewed only every so many steps.
_SETTLED_GRADIENT, _HESSIAN_STEPS = 0.02, 4


class Point(NamedTuple):
    unmixing: Tensor  # affine, (batch, k, k + 1)
    density: Density
    system: newton.NewtonSystem
    kinds: Tensor  # what `flat` should be, going by the sources here
    blunt: Tensor  # 1 for a source whose peak is too round for less smoothing


class Progress(NamedTuple):
    length: Tensor  # of the next step; (batch,), as the rest
    error: Tensor
    least_error: Tensor
    idle: Tensor  # steps since either the cost or the error fell
    single: Tensor  # the point was evaluated on the single-precision copy


class Plan(NamedTuple):
    """The arguments of `evaluate`, and the least precise data behind the two costs compared."""

    z: Tensor
    coarsest: Tensor
    earlier: Density | None
    like: Point | None


def single_precision_copy(z: Tensor) -> Tensor | None:
    """Of long recordings on a CPU, where a step may look at values to save work; else None."""
    long = z[0].numel() >= _LONG_RECORDING and is_host(z) and not z.requires_grad
    return z.float() if long else None


def frugal(
    problem: Whitened, last: Point, density: Density, progress: Progress, index: int
) -> Plan:
    """The cheapest pass that serves the next step. It reads values."""
    assert problem.single is not None
    serves = (
        progress.single & (progress.error > _SINGLE_GRADIENT) & (progress.idle < _SINGLE_PATIENCE)
    )
    if isinstance(density, Modulus):
        serves &= density.smoothing.amin((1, 2)) > _SINGLE_SMOOTHING
    z, coarsest = (
        problem.single if use else problem.z for use in (serves.all(), progress.single.any())
    )
    if not all(map(torch.equal, last.density[:2], density[:2])):
        return Plan(z, coarsest, last.density, None)
    settled = index % _HESSIAN_STEPS and progress.error.max() < _SETTLED_GRADIENT
    return Plan(
        z,
        coarsest,
        None,
        last if settled and all(map(torch.equal, last.density, density)) else None,
    )


def evaluate(
    z: Tensor,
    unmixing: Tensor,
    density: Density,
    earlier: Density | None = None,
    adapting: bool = False,
    like: Point | None = None,
    probing: bool = False,
) -> tuple[Point, Tensor]:
    """One pass, in the dtype of `z`, gives a point and its costs under an `earlier` model.

    With `like`, the second derivatives are taken from that point. `probing` looks for blunt peaks.
    """
    rows, now, before = tree_map(
        lambda t: t if t is None else t.to(z.dtype), (unmixing, density, earlier)
    )

    smoothing = now.smoothing if probing and like is None and isinstance(now, Modulus) else None

    def sums(z: Tensor) -> list[Tensor]:
        u = newton.sources(rows, z)
        squares = u * u
        system = newton.system_sums(u, squares, now, curved=like is None)
        cost = before.cost(u, squares) if isinstance(before, Modulus) else system[0]
        shapes = adaptation.shape_sums(u, squares) if adapting else []
        peaks = [] if smoothing is None else adaptation.peak_sums(u, smoothing)
        return [cost, *system, *shapes, *peaks]

    cost, *averages = (average.to(unmixing.dtype) for average in time_averages(sums, z))
    kinds = density.flat if isinstance(density, Modulus) else torch.zeros_like(cost)
    blunt = torch.zeros_like(cost) if like is None else like.blunt
    if smoothing is not None:
        averages, blunt = averages[:-3], adaptation.blunt(*averages[-3:]).to(cost)
    if adapting:
        *averages, third, fourth = averages
        kinds = adaptation.shape(third, fourth, unmixing, z.shape[-1]).flat(kinds)
    system = newton.NewtonSystem(*averages)
    if like is not None:
        system = system._replace(stiffness=like.system.stiffness, hessian=like.system.hessian)
    return Point(unmixing, density, system, kinds, blunt), cost
