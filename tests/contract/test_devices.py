"""What can be proved about CUDA without a GPU."""

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from tests.contract.cases import (
    DEVICE,
    assert_near,
    draw,
    every_case,
    every_iterative_case,
    loss_of,
    map_tensors,
    tracked,
    unrolled,
)

# Operations that wait for the device on CUDA although they run on tensors without values.
SYNCHRONISING = ("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv", "matrix_exp")
READING = ("_local_scalar_dense", "aten.item", "is_nonzero", "nonzero", "masked_select", "equal")


class Operations(TorchDispatchMode):
    """Records the name of every operation, and the dtypes of its tensors."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [a for a in args if isinstance(a, torch.Tensor)]
        self.calls.append((str(function), [tensor.dtype for tensor in tensors]))
        return function(*args, **(kwargs or {}))

    def count(self, words):
        return sum(any(word in name for word in words) for name, _ in self.calls)


class HostCopies(TorchFunctionMode):
    """Counts the reads that bypass the dispatcher on a CPU."""

    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += getattr(function, "__name__", "") in ("tolist", "numpy", "cpu")
        return function(*args, **(kwargs or {}))


def synchronisations(solver, arguments):
    with Operations() as operations, HostCopies() as copies:
        solution = solver.solve(*arguments)
    return operations.count(SYNCHRONISING + READING) + copies.count, int(solution.iterations.max())


@every_iterative_case
def test_fixed_and_unrolled_need_no_values_and_no_cpu_tensor(case):
    arguments = map_tensors(lambda a: a.to("meta"), draw(case, dtype=torch.float32))
    assert case.build(max_iter=2, tol=0).to("meta")(*arguments).is_meta
    net = unrolled(case, 2).to("meta")
    loss_of(net(*tracked(case, arguments))).backward()
    assert all(parameter.grad.is_meta for parameter in net.parameters())


@pytest.mark.slow
@every_iterative_case
def test_fake_tensors_stay_on_their_device(case):
    # Unlike the meta device alone, fake tensors refuse every mix of devices, as CUDA does.
    arguments = draw(case, dtype=torch.float32)
    solver = case.build(max_iter=2, tol=0).to("meta")
    with FakeTensorMode(allow_non_fake_inputs=True):
        fakes = map_tensors(lambda a: torch.empty(a.shape, dtype=a.dtype, device="meta"), arguments)
        assert solver(*fakes).device.type == "meta"


@every_iterative_case
def test_fixed_steps_never_synchronise(case):
    short, long = (synchronisations(case.build(max_iter=k, tol=0), draw(case))[0] for k in (1, 4))
    assert long == short == case.waits


@every_iterative_case
def test_classical_steps_synchronise_no_more_than_they_must(case):
    short, first = synchronisations(case.build(max_iter=1), draw(case))
    long, last = synchronisations(case.build(max_iter=12), draw(case))
    assert 0 < long - short <= case.reads * (last - first)


@every_case
def test_autocast_never_reaches_a_factorisation(case):
    solver = unrolled(case) if case.iterative else case.build()
    arguments = draw(case, dtype=torch.float32)
    with torch.autocast(DEVICE.type, torch.bfloat16), Operations() as operations:
        value = solver(*arguments)
    # A CPU promotes a factorisation's input, CUDA does not: so no operation may see half precision.
    assert not [name for name, dtypes in operations.calls if torch.bfloat16 in dtypes]
    assert_near(value, solver(*arguments), 1e-6)
