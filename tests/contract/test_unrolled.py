"""Unrolled solvers behave as any other module of a deep model."""

import copy
import os
import pickle

import pytest
import torch

import torchsep as ts
from tests.contract.cases import (
    CASES,
    DEVICE,
    REPEATABLE,
    assert_near,
    data_of,
    draw,
    every_iterative_case,
    loss_of,
    tracked,
    unrolled,
)

GENERATED = ("ISTA-NeighbourShrinkage-relative_penalty=0.05",)
# Tracing takes seconds a case, and generating code up to a minute. `make test-compile` does it all.
EVERYTHING = bool(os.environ.get("TORCHSEP_GENERATE_ALL"))
# GradientDescent shares all but its direction with GaussNewton.
LAST_OF_EACH = {
    case.solver: case for case in CASES if case.iterative and case.solver is not ts.GradientDescent
}.values()
TRACED = [
    case
    for case in CASES
    if case.iterative and (EVERYTHING or case in LAST_OF_EACH or str(case) in GENERATED)
]
traced_cases = pytest.mark.parametrize("case", TRACED, ids=str)


@every_iterative_case
def test_untrained_equals_fixed(case):
    solver = case.build()
    net = solver.unroll(layers=4)
    assert type(net) is type(solver)
    assert all(name.startswith("prior.") for name, _ in solver.named_parameters())
    fixed = case.build(max_iter=4, tol=0).solve(*draw(case))
    assert (fixed.iterations == 4).all()
    assert (fixed.status == ts.Status.COMPLETED).all()
    assert_near(net(*draw(case)), fixed.value, 1e-10)


@every_iterative_case
def test_every_parameter_gets_a_gradient(case):
    net = unrolled(case, 4)
    loss_of(net(*tracked(case, draw(case)))).backward()
    unmoved = {name for name, parameter in net.named_parameters() if not parameter.grad.any()}
    assert unmoved <= {f"schedule.{knob}" for knob in case.idle}


@every_iterative_case
def test_checkpointing_keeps_the_gradients(case):
    if "checkpoint" in case.prevented:
        with pytest.raises(ValueError, match="checkpoint=True"):
            unrolled(case, checkpoint=True)
        return
    arguments = tracked(case, draw(case))
    expected, actual = (
        torch.autograd.grad(loss_of(net(*arguments)), [data_of(case, arguments), *net.parameters()])
        for net in (unrolled(case), unrolled(case, checkpoint=True))
    )
    torch.testing.assert_close(actual, expected)


@every_iterative_case
def test_copies_agree(case, tmp_path):
    net, arguments = unrolled(case), draw(case)
    restored = case.build().unroll(3).to(DEVICE)
    restored.load_state_dict(net.state_dict())
    ts.save(net, tmp_path / "net.safetensors")
    for other in (
        restored,
        copy.deepcopy(net).to(torch.float64),
        pickle.loads(pickle.dumps(net)),
        ts.load(tmp_path / "net.safetensors"),
    ):
        assert_near(other(*arguments), net(*arguments), REPEATABLE)


class Model(torch.nn.Module):
    """Closes over the arguments that are not tensors, as a user's model does."""

    def __init__(self, net, arguments):
        super().__init__()
        self.net = net
        self.constants = [a for a in arguments if not isinstance(a, torch.Tensor)]

    def forward(self, *tensors):
        return self.net(*self.constants, *tensors)


def as_model(case):
    arguments = draw(case)
    return Model(unrolled(case, 2), arguments), arguments[-sum(map(torch.is_tensor, arguments)) :]


@pytest.mark.slow
@traced_cases
def test_compiles_to_one_graph(case):
    model, tensors = as_model(case)
    torch.compiler.reset()
    generated = EVERYTHING or str(case) in GENERATED
    compiled = torch.compile(model, fullgraph=True, backend="inductor" if generated else "eager")
    assert_near(compiled(*tensors), model(*tensors), 1e-9)


@pytest.mark.slow
@traced_cases
def test_exports(case):
    if "export" in case.prevented:
        pytest.skip("torch.export cannot trace a second derivative by torch.func")
    model, tensors = as_model(case)
    assert_near(torch.export.export(model, tensors).module()(*tensors), model(*tensors), 1e-9)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@every_iterative_case
def test_half_precision_in_gives_half_precision_out(case, dtype):
    if data_of(case, draw(case)).is_complex():
        pytest.skip("torch has no usable half-precision complex dtype")
    value = unrolled(case)(*draw(case, dtype=dtype))
    assert value.dtype == dtype
    assert value.isfinite().all()
