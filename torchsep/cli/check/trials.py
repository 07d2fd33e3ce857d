"""One subject on one device, in each precision, beside the truth and the CPU."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.cli.check.problems import Problem
from torchsep.cli.check.subjects import Subject
from torchsep.core.precision import full_precision
from torchsep.core.solution import Status
from torchsep.core.solver import training_view
from torchsep.core.tensors import widest

# How far the answer and the gradient may be from the reference, as shares of its size. A solver
# may stop a step sooner where rounding differs, and a learned prior may use TF32.
_LIMITS = {torch.float64: (1e-2, 1e-2), torch.float32: (3e-2, 0.3)}
# The gradient is that of so many steps; through many more, float32 itself would show.
_LAYERS = 2
_CPU = torch.device("cpu")


class Outcome(NamedTuple):
    """The worst of a subject's trials.

    Attributes:
        quality: Beside the truth, in dB.
        answer: Its distance from the reference, as a share of that; so is `gradient`.
        faults: A phrase for each thing that failed.
    """

    quality: float
    answer: float
    gradient: float
    faults: list[str]


def tried(subject: Subject, device: torch.device) -> Outcome:
    with torch.random.fork_rng(devices=[]):
        torch.random.default_generator.manual_seed(0)
        problem = subject.problem()
    figures, faults = [], []
    for dtype in dict.fromkeys([widest(device), torch.float32]):
        reference = None
        for tf32 in (False, True):
            setting = f"{str(dtype).removeprefix('torch.')} with TF32 {'on' if tf32 else 'off'}"
            try:
                reference = reference or _solved(subject, problem, _CPU, dtype, tf32=False)
                found = _solved(subject, problem, device, dtype, tf32)
            except Exception as error:
                faults.append(f"{setting}: {type(error).__name__}: {error}")
                continue
            quality = float(problem.quality(found[0], problem.truth))
            answer, gradient = map(_distance, found, reference)
            figures.append([-quality, answer, gradient])
            tests = {
                f"{quality:.1f} dB, below {subject.least}": quality >= subject.least,
                f"the answer is {answer:.0e} from the CPU's": answer <= _LIMITS[dtype][0],
                f"the gradient is {gradient:.0e} from the CPU's": gradient <= _LIMITS[dtype][1],
            }
            faults += [f"{setting}: {fault}" for fault, passed in tests.items() if not passed]
    loss, answer, gradient = torch.tensor(figures or [[torch.nan] * 3]).amax(0).tolist()
    return Outcome(-loss, answer, gradient, faults)


def _solved(
    subject: Subject, problem: Problem, device: torch.device, dtype: torch.dtype, tf32: bool
) -> tuple[Tensor, Tensor]:
    """The answer, and the gradient by the data of a loss on it; both on the CPU in float64."""
    data, *others = (_moved(tensor, device, dtype) for tensor in problem.tensors)
    solver = subject.build().to(device)
    with _with_tf32() if tf32 else full_precision(device), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with torch.no_grad():
            solution = solver.solve(*problem.arguments(data, *others))
        if (worst := Status(int(solution.status.max()))) > Status.COMPLETED:
            raise RuntimeError(f"the status is {worst.name}")
        if solution.value.device != data.device or solution.value.dtype.to_real() != dtype:
            raise RuntimeError(f"the answer is {solution.value.dtype} on {solution.value.device}")
        if solver.schedule is not None:
            solver = training_view(solver, _LAYERS)
        elif solver.max_iter > 1:
            solver = solver.unroll(_LAYERS).to(device)
        data = data.detach().requires_grad_()
        value = solver.solve(*problem.arguments(data, *others)).value
        weights = torch.arange(value.numel(), dtype=torch.float64).cos().view(value.shape)
        loss = (value * _moved(weights, device, dtype)).real.sum()
        # By relative changes, since beside a nearly silent entry the gradient is all but infinite.
        gradient = torch.autograd.grad(loss, data)[0] * data.detach().abs()
    return _moved(solution.value, _CPU, torch.float64), _moved(gradient, _CPU, torch.float64)


def _moved(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    dtype = dtype.to_complex() if tensor.is_complex() else dtype
    return tensor.cpu().to(dtype).to(device)


def _distance(found: Tensor, reference: Tensor) -> float:
    """By magnitudes, not squares, which a few entries at a kink of the solver would dominate."""
    return float((found - reference).abs().sum() / reference.abs().sum())


@contextmanager
def _with_tf32() -> Iterator[None]:
    """Convolutions have it by default."""
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)
