"""Every solver can be unrolled with a controller, and keeps its promises then."""

import pytest
import torch

import torchsep as ts
from tests.contract.cases import (
    CASES,
    REPEATABLE,
    assert_near,
    data_of,
    draw,
    every_iterative_case,
    loss_of,
    map_tensors,
    tracked,
    unrolled,
    with_data,
)
from tests.contract.test_devices import synchronisations
from tests.contract.test_promises import item
from tests.contract.test_unrolled import Model

ONE_OF_EACH = {(c.solver, c.options.get("matrix")): c for c in CASES if c.iterative}.values()
each_solver = pytest.mark.parametrize("case", ONE_OF_EACH, ids=str)


@every_iterative_case
def test_untrained_it_equals_the_fixed_solver(case):
    # With as many items as a source has entries, a wrong shape could still broadcast.
    for arguments in (draw(case, (3,)), draw(case, (5,))):
        expected = case.build(max_iter=3, tol=0)(*arguments)
        assert_near(case.build().unroll(3, adaptive=True)(*arguments), expected, 1e-10)


@each_solver
def test_items_stay_independent_and_units_do_not_matter(case):
    net, arguments = unrolled(case, adaptive=True), draw(case)
    together = net(*arguments)
    assert_near(net(*item(case, arguments, 1)), together[1], 1e-8)
    scaled, change = case.family.rescale(arguments, 1e6)
    assert_near(net(*scaled) / change, together, 1e-6)


@each_solver
def test_the_controller_gets_finite_gradients_beside_awkward_and_failing_items(case):
    net = unrolled(case, adaptive=True)
    arguments = case.family.awkward(draw(case, dtype=torch.float32))
    loss_of(net(*tracked(case, arguments))).backward()
    poisoned = data_of(case, draw(case)).clone()
    poisoned[0] = torch.nan
    loss_of(net(*tracked(case, with_data(case, draw(case), poisoned)))[1:]).backward()
    assert all(parameter.grad.isfinite().all() for parameter in net.parameters())
    assert net.controller is None or all(p.grad.any() for p in net.controller.parameters())


@each_solver
def test_nothing_waits_for_the_host_and_a_saved_copy_agrees(case, tmp_path):
    net, arguments = unrolled(case, 2, adaptive=True), draw(case)
    assert synchronisations(net, arguments)[0] == case.waits
    ts.save(net, tmp_path / "net.safetensors")
    assert_near(ts.load(tmp_path / "net.safetensors")(*arguments), net(*arguments), REPEATABLE)


@pytest.mark.slow
def test_it_has_true_gradients_and_compiles_and_exports():
    (case,) = (c for c in CASES if c.options.get("matrix") == "analytic")
    net, arguments = unrolled(case, 2, adaptive=True), draw(case)
    leaves = map_tensors(lambda a: a.clone().requires_grad_(), arguments)
    assert torch.autograd.gradcheck(net, leaves, eps=1e-7, atol=1e-5, fast_mode=True)
    model, expected = Model(net, arguments), net(*arguments)
    torch.compiler.reset()
    assert_near(torch.compile(model, fullgraph=True, backend="eager")(*arguments), expected, 1e-9)
    assert_near(torch.export.export(model, arguments).module()(*arguments), expected, 1e-9)
