"""Every case of the contract suite, and what its tests share."""

from importlib import import_module
from pathlib import Path

import pytest
import torch

CASES = [
    case
    for path in sorted(Path(__file__).parent.glob("cases_*.py"))
    for case in import_module(f"tests.contract.{path.stem}").CASES
]
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")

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


def assert_near(actual, expected, tolerance):
    """Equal to within `tolerance` of the largest expected magnitude."""
    scale = float(expected.detach().abs().max())
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * scale)


def loss_of(value):
    """A scalar that depends on every entry, also when the value has a fixed norm."""
    value = torch.view_as_real(value) if value.is_complex() else value
    weights = torch.arange(value.numel(), dtype=value.dtype, device=value.device).cos()
    return (value.flatten() * weights).sum()
