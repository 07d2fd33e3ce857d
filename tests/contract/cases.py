"""Every case of the contract suite, and what its tests share."""

import copy
import dataclasses
from importlib import import_module
from pathlib import Path

import pytest
import torch

import torchsep as ts
from tests.contract.case import DEVICE
from tests.outsiders import Box
from torchsep.cli.check.subjects import SOLVERS

WRITTEN = [
    case
    for path in sorted(Path(__file__).parent.glob("cases_*.py"))
    for case in import_module(f"tests.contract.{path.stem}").CASES
]


def cases_of(solver):
    if not (cases := [case for case in WRITTEN if issubclass(case.solver, solver)]):
        raise LookupError(f"{solver.__name__} needs a Case in tests/contract/cases_*.py")
    return cases


# The list of `torchsep check` says which solvers there are. A user's own is held to the same.
LISTED = dict.fromkeys([*(subject.solver for subject in SOLVERS), Box])
CASES = [case for solver in LISTED for case in cases_of(solver)]
# CUDA adds some sums in no fixed order.
REPEATABLE = 0 if DEVICE.type == "cpu" else 1e-9

every_case = pytest.mark.parametrize("case", CASES, ids=str)
every_iterative_case = pytest.mark.parametrize("case", [c for c in CASES if c.iterative], ids=str)


def map_tensors(function, arguments):
    return tuple(function(a) if isinstance(a, torch.Tensor) else a for a in arguments)


def draw(case, batch_shape=(3,), dtype=torch.float64):
    """The arguments of a call, on the GPU if there is one."""
    torch.manual_seed(0)
    return map_tensors(
        lambda a: a.to(DEVICE, dtype.to_complex() if a.is_complex() else dtype),
        case.family.draw(batch_shape),
    )


def with_data(case, arguments, data):
    position = case.family.data[0]
    return (*arguments[:position], data, *arguments[position + 1 :])


def data_of(case, arguments):
    return arguments[case.family.data[0]]


def tracked(case, arguments):
    """With a gradient for the data, so that even a solver without parameters has one."""
    return with_data(case, arguments, data_of(case, arguments).clone().requires_grad_())


def unrolled(case, layers=3, **options):
    """An unrolled solver whose values have moved off the classical ones, as after training."""
    net = case.build().unroll(layers, **options).to(DEVICE)
    generator = torch.Generator().manual_seed(1)
    with torch.no_grad():
        for parameter in net.parameters():
            parameter += 0.03 * torch.randn(parameter.shape, generator=generator).to(DEVICE)
    return net


def pretrained(name):
    """A shipped network that runs on the GPU if there is one, and answers on the CPU."""
    net = ts.pretrained(name).to(DEVICE)

    def moved(part):
        if isinstance(part, torch.nn.Module):
            return copy.deepcopy(part).to(DEVICE)
        return part.to(DEVICE) if torch.is_tensor(part) else part

    def solve(*arguments, **options):
        solution = type(net).solve(net, *map(moved, arguments), **options)
        tensors = {name: v.cpu() for name, v in vars(solution).items() if torch.is_tensor(v)}
        return dataclasses.replace(solution, **tensors)

    net.solve = solve
    return net


def assert_near(actual, expected, tolerance):
    """Equal to within `tolerance` of the largest expected magnitude."""
    scale = float(expected.detach().abs().max())
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * scale)


def loss_of(value):
    """A scalar that depends on every entry, also when the value has a fixed norm."""
    value = torch.view_as_real(value) if value.is_complex() else value
    weights = torch.arange(value.numel(), dtype=value.dtype, device=value.device).cos()
    return (value.flatten() * weights).sum()
