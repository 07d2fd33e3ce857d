"""First derivatives work under `torch.func`. Any other is right, or refused with the reason."""

import inspect

import pytest
import torch

import torchsep as ts
from tests.contract.cases import CASES, assert_near, draw, loss_of, unrolled

FIRST = {case.solver: case for case in reversed(CASES)}.values()
PLAIN = [case for case in FIRST if case.prior is None]
WAYS = [
    *((case, "steps") for case in CASES if case in FIRST or case.prior is not None),
    *((c, "implicit") for c in PLAIN if "implicit" in inspect.signature(c.solver).parameters),
    *((case, "classical") for case in CASES if case.solver is ts.NNLS),  # always implicit
]
every_way = pytest.mark.parametrize(("case", "way"), WAYS, ids=lambda part: str(part))


def along_two_lines(case, way):
    """A map from two numbers, which move every floating argument, to two numbers."""
    if way == "steps" and case.iterative:
        solver = unrolled(case, 2)
    else:
        solver = case.build(implicit=True) if way == "implicit" else case.build()
    arguments = draw(case, (2,))
    lines = [
        [a * torch.randn_like(a) for _ in range(2)] if torch.is_tensor(a) else None
        for a in arguments
    ]

    def function(t):
        moved = [
            a if line is None else a + t[0] * line[0] + t[1] * line[1]
            for a, line in zip(arguments, lines, strict=True)
        ]
        value = solver.solve(*moved).value
        return torch.stack([loss_of(value), loss_of(value * value.flip(-1))])

    return function, torch.zeros(2, dtype=torch.float64, device=arguments[-1].device)


@every_way
def test_first_derivatives_work_in_both_directions_and_under_torch_func(case, way):
    function, t = along_two_lines(case, way)
    expected = torch.autograd.functional.jacobian(function, t)
    assert expected.any()
    assert_near(torch.func.jacrev(function)(t), expected, 1e-5)
    assert_near(torch.func.grad(lambda t: function(t)[0])(t), expected[0], 1e-5)
    assert_near(torch.func.jacfwd(function)(t), expected, 1e-5)


def backward_twice(function, t):
    return torch.autograd.functional.hessian(function, t)


def forward_over_backward(function, t):
    return torch.func.hessian(function)(t)


def forward_twice(function, t):
    return torch.func.jacfwd(torch.func.jacfwd(function))(t)


@pytest.mark.slow
@every_way
def test_second_derivatives_are_right_or_refused(case, way):
    both, t = along_two_lines(case, way)

    def function(t):  # linear in the answer, so that only the solver can make the gradient vary
        return both(t)[0]

    def gradient(t):
        return torch.autograd.functional.jacobian(function, t)

    expected = None
    for differentiate in (backward_twice, forward_over_backward, forward_twice):
        try:
            second = differentiate(function, t)
        except NotImplementedError as error:
            refusal = str(error)
        else:
            refusal = None
            if expected is None:
                steps = 1e-7 * torch.eye(2).to(t)
                expected = torch.stack([gradient(t + s) - gradient(t - s) for s in steps]) / 2e-7
            assert_near(second, expected, 1e-3)
        assert refusal is None or "no second derivative" in refusal
