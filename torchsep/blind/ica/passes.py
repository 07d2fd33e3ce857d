"""Relative Newton's pass over the data, and what may be left out of it on a long recording."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.blind.ica import adaptation
from torchsep.blind.ica import newton_system as newton
from torchsep.blind.ica.densities import EVERYTHING, Density, Modulus, Wanted
from torchsep.core.batch import tree_map
from torchsep.core.devices import is_host, may_have_gradient
from torchsep.linalg.averages import time_averages

# From this many values on, a recording is solved by itself, and passes take nearly all the time.
_LONG_RECORDING = 2**18
# Float32 resolves gradients down to this, and the modulus down to this smoothing.
_SINGLE_GRADIENT, _SINGLE_SMOOTHING = 2e-6, 3e-5
_SINGLE_PATIENCE = 6
GRADIENT_NOISE = 5e-7
# Once the gradient is this small, the Hessian is renewed only every so many steps.
_SETTLED_GRADIENT, _HESSIAN_STEPS = 0.02, 4
# If no row of a move is longer than this or the smoothing, the slopes at its ends give its gain.
_SHORT_MOVE = 0.04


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
    turn: Tensor  # of a typical row in the last step of the warm-up; 0 after it


class Plan(NamedTuple):
    """What a pass works out. It takes the rest from the last point.

    Attributes:
        z: The data, in the dtype of the pass.
        coarsest: The least precise data behind the two costs that will be compared.
        earlier: A model under which the cost is wanted too, if it differs from the new one.
        adapting: Find the kind of each source.
        probing: Look for blunt peaks.
    """

    z: Tensor
    coarsest: Tensor
    earlier: Density | None = None
    adapting: bool = False
    probing: bool = False
    wanted: Wanted = EVERYTHING


def single_precision_copy(z: Tensor) -> Tensor | None:
    """Of long recordings on a CPU, where a step may look at values to save work; else None."""
    long = z[0].numel() >= _LONG_RECORDING and is_host(z) and not may_have_gradient(z)
    return z.float() if long else None


def least_fall(z: Tensor) -> float:
    """The least fall of the cost that slopes from these data can show."""
    return 1e-11 if z.dtype == torch.float32 else 1e-14


def flat_rows(*densities: Density) -> Tensor | None:
    """The flat components, if they are the same in all items and models. It reads values."""
    if not (kinds := [density.flat for density in densities if isinstance(density, Modulus)]):
        return None
    flat = torch.cat(kinds)
    return flat[0, :, 0].nonzero()[:, 0] if torch.equal(flat[1:], flat[:-1]) else None


def frugal(
    plan: Plan,
    single: Tensor,
    last: Point,
    move: Tensor,
    density: Density,
    progress: Progress,
    index: int,
) -> Plan:
    """The cheapest pass that serves the next step. It reads values."""
    serves = (
        progress.single & (progress.error > _SINGLE_GRADIENT) & (progress.idle < _SINGLE_PATIENCE)
    )
    if isinstance(density, Modulus):
        serves &= density.smoothing.amin((1, 2)) > _SINGLE_SMOOTHING
    z, coarsest = (single if use else plan.z for use in (serves.all(), progress.single.any()))
    wanted = Wanted(flat_rows=flat_rows(last.density, density))
    plan = plan._replace(z=z, coarsest=coarsest, wanted=wanted)
    if not all(map(torch.equal, last.density[:2], density[:2])):
        return plan
    if not progress.error.max() < _SETTLED_GRADIENT:
        return plan._replace(earlier=None)
    if isinstance(density, Modulus) and not density.secant.any():
        wanted = wanted._replace(cost=bool(move.norm(dim=2).max() > _SHORT_MOVE))
    if index % _HESSIAN_STEPS and all(map(torch.equal, last.density[2:], density[2:])):
        return Plan(z, coarsest, wanted=wanted._replace(curvature=False))
    return plan._replace(earlier=None, wanted=wanted)


def with_cost(point: Point, plan: Plan) -> Point:
    """The last point, with its cost if that was left out and is now wanted. It reads values."""
    if not (plan.wanted.cost and point.system.cost.isnan().any()):
        return point
    only_cost = Plan(plan.z, plan.z, wanted=plan.wanted._replace(curvature=False))
    cost = evaluate(only_cost, point.unmixing, point.density)[1]
    return point._replace(system=point.system._replace(cost=cost))


def evaluate(
    plan: Plan, unmixing: Tensor, density: Density, last: Point | None = None
) -> tuple[Point, Tensor]:
    """One pass gives a point, and its costs under the plan's `earlier` model."""
    rows, now, before = tree_map(
        lambda t: t if t is None else t.to(plan.z.dtype), (unmixing, density, plan.earlier)
    )
    smoothing = now.smoothing if plan.probing and isinstance(now, Modulus) else None
    wanted = plan.wanted

    def sums(z: Tensor) -> list[Tensor]:
        u = newton.sources(rows, z)
        squares = u * u if wanted.curvature else None
        system = newton.system_sums(u, squares, now, wanted)
        cost = before.cost(u, wanted.flat_rows) if isinstance(before, Modulus) else system[0]
        shapes = adaptation.shape_sums(u, squares) if plan.adapting and squares is not None else []
        peaks = [] if smoothing is None else adaptation.peak_sums(u, smoothing)
        return [cost, *system, *shapes, *peaks]

    cost, *averages = (average.to(unmixing.dtype) for average in time_averages(sums, plan.z))
    kinds = density.flat if isinstance(density, Modulus) else torch.zeros_like(cost)
    blunt = torch.zeros_like(cost) if last is None else last.blunt
    if smoothing is not None:
        averages, blunt = averages[:-3], adaptation.blunt(*averages[-3:]).to(cost)
    if plan.adapting:
        *averages, third, fourth = averages
        kinds = adaptation.shape(third, fourth, unmixing, plan.z.shape[-1]).flat(kinds)
    system = newton.NewtonSystem(*averages)
    if not wanted.curvature and last is not None:
        system = system._replace(stiffness=last.system.stiffness, hessian=last.system.hessian)
    return Point(unmixing, density, system, kinds, blunt), cost
