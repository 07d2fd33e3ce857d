import pytest
import torch

import torchsep as ts
from tests.problems import gaussian_matrix, spiky
from torchsep.core import devices
from torchsep.extend import read_batch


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


class TwoUnknowns(ts.Solver):
    """The first unknown converges at once. The second is the root of the second argument."""

    def solve(self, x, y, *, history=False):
        batch = read_batch(x=(x, "n"), y=(y,))
        return self._solve_batch(batch, lambda x, y: (x, y), ts.Solution, history)

    def _knobs(self, index):
        return {}

    def _start(self, problem):
        first = problem[0] + 0 * problem[1][:, None]
        return first, (first[:, 0], first[:, 0] + torch.inf)

    def _step(self, problem, state, layer):
        return state[0], (problem[1].sqrt() + 0 * state[0][:, 0], state[1][1])

    def _status(self, problem, previous, state):
        return self._verdict(0 * state[0][:, 0], 1e-3, 1e-3)


@pytest.mark.parametrize(("tol", "sound"), [(None, "CONVERGED"), (0, "COMPLETED")])
def test_nan_in_any_part_of_the_state_is_divergence_and_inf_is_not(tol, sound):
    solution = TwoUnknowns(3, tol).solve(torch.ones(2, 1, 5), [4.0, -1, 9], history=True)
    assert (
        solution.status.tolist() == [[ts.Status[sound], ts.Status.DIVERGED, ts.Status[sound]]] * 2
    )
    assert solution.history.shape[1:] == solution.value.shape == (2, 3, 5)


def test_the_one_call_refuses_or_sets_aside_nan_in_any_argument():
    x, y = torch.ones(5), torch.tensor([[1, 1], [torch.nan, 1]])
    with pytest.raises(ValueError, match=r"y contains NaN or Inf, first at index \(1, 0\)"):
        TwoUnknowns(3, None)(x, y)
    assert torch.equal(TwoUnknowns(3, 0)(x, y)[..., 0].isnan(), y.isnan())
    with pytest.raises(ValueError, match=r"do not broadcast: x has \(3,\), y has \(2, 2\)"):
        TwoUnknowns(3, None)(torch.ones(3, 5), y)
    assert TwoUnknowns(3, None)(x, 4).shape == (5,)
