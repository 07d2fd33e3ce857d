"""What every solver promises, however it is run."""

import pytest
import torch

import torchsep as ts
from tests.contract.cases import (
    assert_near,
    data_of,
    draw,
    every_case,
    every_iterative_case,
    loss_of,
    map_tensors,
    unrolled,
    with_data,
)
from torchsep.core import devices


def item(case, arguments, index):
    return tuple(a[index] if i in case.family.batched else a for i, a in enumerate(arguments))


@every_case
def test_an_item_does_not_depend_on_its_batch(case):
    arguments = draw(case, (2, 2))
    together = case.build().solve(*arguments)
    assert together.converged.shape == together.iterations.shape == (2, 2)
    assert together.converged.all()
    for index in [(0, 1), (1, 0)]:
        alone = case.build().solve(*item(case, arguments, index))
        assert alone.status.shape == ()
        assert_near(together.value[index], alone.value, 1e-6)


@every_case
def test_chunks_change_nothing(case, monkeypatch):
    arguments = draw(case)
    whole = case.build()(*arguments)
    monkeypatch.setattr(devices, "_CPU_CHUNK_BYTES", 1)
    monkeypatch.setattr(devices, "_DEVICE_CHUNK_BYTES", 1)
    assert_near(case.build()(*arguments), whole, 1e-6)


@every_iterative_case
def test_a_failing_item_leaves_the_others_their_values_and_gradients(case):
    arguments = draw(case)
    results = []
    for poisoned in (False, True):
        data = data_of(case, arguments).clone()
        if poisoned:
            data[0] = torch.nan
        data.requires_grad_()
        solution = case.build(max_iter=3, tol=0).solve(*with_data(case, arguments, data))
        loss_of(solution.value[1:]).backward()
        results.append((solution.value[1:], data.grad[1:]))
    assert solution.status.tolist() == [ts.Status.DIVERGED, *[ts.Status.COMPLETED] * 2]
    for clean, beside_failure in zip(*results, strict=True):
        assert_near(beside_failure, clean, 1e-9)


@every_iterative_case
def test_a_failing_item_leaves_the_gradients_of_what_the_batch_shares(case):
    def gradients(items, poisoned):
        arguments, net = item(case, draw(case), items), unrolled(case)
        data = data_of(case, arguments).clone()
        data[:poisoned] = torch.nan
        shared = [a for i, a in enumerate(arguments) if i not in case.family.batched]
        leaves = [*(a.requires_grad_() for a in shared if torch.is_tensor(a)), *net.parameters()]
        value = net(*with_data(case, arguments, data))
        return torch.autograd.grad(loss_of(value[poisoned:]), leaves)

    torch.testing.assert_close(gradients(slice(3), 1), gradients(slice(1, 3), 0))


@every_case
@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 5e-3)])
def test_units_do_not_matter(case, factor, dtype, tolerance):
    arguments = draw(case, dtype=dtype)
    scaled, change = case.family.rescale(arguments, factor)
    assert_near(case.build()(*scaled) / change, case.build()(*arguments), tolerance)


@every_case
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_dtype_and_device_follow_the_input_and_nothing_is_modified(case, dtype):
    arguments = draw(case, dtype=dtype)
    copies = map_tensors(torch.clone, arguments)
    solver = case.build()
    attributes = dict(vars(solver))
    value = solver(*arguments)
    assert value.dtype.to_real() == dtype
    assert value.device == data_of(case, arguments).device
    assert vars(solver) == attributes
    torch.testing.assert_close(solver.state_dict(), case.build().state_dict(), rtol=0, atol=0)
    assert all(key.startswith("prior.") for key in solver.state_dict())
    for argument, original in zip(arguments, copies, strict=True):
        assert argument is original or torch.equal(argument, original)


@every_case
def test_numpy_arrays_are_accepted(case):
    arguments = map_tensors(torch.Tensor.cpu, draw(case))
    assert_near(
        case.build()(*map_tensors(torch.Tensor.numpy, arguments)), case.build()(*arguments), 1e-9
    )


@every_case
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("awkward", [False, True])
def test_gradients_are_finite(case, dtype, awkward):
    arguments = draw(case, dtype=dtype)
    if awkward:
        arguments = case.family.awkward(arguments)
    for solver in [case.build(), *([unrolled(case)] if case.iterative else [])]:
        leaves = map_tensors(lambda a: a.detach().clone().requires_grad_(), arguments)
        loss_of(solver.solve(*leaves).value).backward()
        assert data_of(case, leaves).grad is not None
        for leaf in [*leaves, *solver.parameters()]:
            assert getattr(leaf, "grad", None) is None or leaf.grad.isfinite().all()


@every_case
def test_gradients_match_finite_differences(case):
    solver = unrolled(case, 2) if case.iterative else case.build()
    leaves = map_tensors(lambda a: a.clone().requires_grad_(), draw(case, (2,)))
    assert torch.autograd.gradcheck(solver, leaves, eps=1e-7, atol=1e-5, fast_mode=True)


@every_case
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_grad_modes_agree(case, mode):
    for solver in [case.build(), *([unrolled(case)] if case.iterative else [])]:
        expected = solver(*draw(case)).detach()
        with mode():
            assert_near(solver(*draw(case)), expected, 1e-6)


@every_iterative_case
def test_not_converging_is_never_silent(case):
    solver, arguments = case.build(max_iter=1), draw(case)
    with pytest.warns(ts.ConvergenceWarning, match="raise max_iter"):
        solver(*arguments)
    solution = solver.solve(*arguments)
    assert (solution.status == ts.Status.MAX_ITER).all()
    assert not solution.converged.any()


@every_iterative_case
def test_history_holds_every_step(case):
    solution = case.build().solve(*draw(case), history=True)
    assert solution.history.shape == (solution.iterations.max(), *solution.value.shape)
    assert_near(solution.history[-1], solution.value, 1e-9)
    assert case.build().solve(*draw(case)).history is None


@every_case
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_nan_and_inf_are_refused_by_name(case, bad):
    arguments = draw(case)
    data = data_of(case, arguments).clone()
    data[1, ..., 0] = bad
    with pytest.raises(ValueError, match=rf"\b{case.family.data[1]}\b.*NaN"):
        case.build()(*with_data(case, arguments, data))


@every_iterative_case
@pytest.mark.parametrize(
    "option", [{"max_iter": 0}, {"max_iter": 2.5}, {"tol": -1.0}, {"tol": "small"}], ids=str
)
def test_bad_options_are_refused_by_name(case, option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        case.build(**option)
