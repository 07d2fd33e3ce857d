import pytest
import torch

import torchsep as ts
from tests.problems import gaussian_matrix, spiky
from torchsep.core import devices


class Counting(ts.ISTA):
    """Records the number of items in every step."""

    def _step(self, problem, state, layer):
        self.widths.append(len(state.sources))
        return super()._step(problem, state, layer)


def solve_counting(batch):
    matrix, solver = gaussian_matrix(20, 30), Counting(relative_penalty=0.1)
    solver.widths = []
    return solver.solve(spiky(matrix, batch, count=3)[0], matrix), solver.widths


def test_finished_items_cost_no_more_work():
    solution, widths = solve_counting(40)
    assert solution.iterations.min() < solution.iterations.max()
    assert sum(widths) == solution.iterations.sum()


def test_a_chunk_does_not_grow_with_the_batch(monkeypatch):
    monkeypatch.setattr(devices, "_CPU_CHUNK_BYTES", 2**16)
    assert max(solve_counting(20)[1]) == max(solve_counting(200)[1]) < 20


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("step", [5.0, 50.0])
def test_divergence_ends_promptly_with_its_status(dtype, step):
    solution = ts.ISTA(step=step).solve(torch.randn(8, 20), gaussian_matrix(20, 30, dtype))
    assert (solution.status == ts.Status.DIVERGED).all()
    assert solution.iterations.max() < 500


@pytest.mark.parametrize("implicit", [True, False])
def test_only_implicit_gradients_store_as_much_for_any_number_of_steps(implicit):
    def stored(steps):
        sizes = []
        x, matrix = torch.randn(4, 20, requires_grad=True), torch.randn(20, 30)
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), id):
            ts.ISTA(implicit=implicit, max_iter=steps, tol=0)(x, matrix)
        return sum(sizes)

    assert (stored(200) == stored(20)) == implicit


@pytest.mark.parametrize("offset", [-1e6, -3.0, 3.0, 1e6])
def test_learned_values_keep_their_range(offset):
    net = ts.LevenbergMarquardt().unroll(2)
    for parameter in net.parameters():
        torch.nn.init.constant_(parameter, offset)
    values = net.layer_values()
    assert all(((value > 0) & value.isfinite()).all() for value in values.values())
    assert (values["down"] <= 1).all()
