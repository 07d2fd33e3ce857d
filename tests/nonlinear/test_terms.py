"""Terms, against SciPy, the dense solver, finite differences and GTSAM's optima."""

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import torchsep as ts
from examples.graphs import Graph, city, read_g2o
from examples.pose_graph import optimise, planar_edge
from torchsep.nonlinear.terms import cholesky

LM = ts.LevenbergMarquardt


class Drive:
    """A small pose graph, as terms and as one dense residual."""

    def __init__(self, count=40, seed=0):
        graph, truth = city(count, seed, noise=(0.05, 0.05, 0.02))
        # A short drive may never return to a place, so it gets a few loop closures more.
        pairs = torch.tensor([[0, count - 1], [2, count // 2], [count // 3, count - 3]])
        moves = torch.vmap(planar_edge)(truth[pairs].flatten(1), torch.zeros(3, 3))
        extra = pairs, moves, graph.information[:3]
        self.graph = Graph(graph.poses, *map(torch.cat, zip(graph[1:], extra, strict=True)))
        self.index = (3 * self.graph.edges[..., None] + torch.arange(3)).flatten(1)
        self.start, self.fixed = self.graph.poses.flatten(), torch.arange(3 * count) < 3
        _, _, self.measured, self.information = self.graph

    def terms(self, measured=None, weight=None, **options):
        measured = self.measured if measured is None else measured
        weight = self.information if weight is None else weight
        return ts.Terms(planar_edge, self.index, measured, weight=weight, **options)

    def dense(self, params):
        return torch.vmap(planar_edge)(params[self.index], self.measured)

    def solve(self, solver=None, **options):
        return (solver or LM()).solve(self.terms(), self.start, **{"fixed": self.fixed} | options)


@pytest.fixture(params=["band", "qdldl"])
def _every_linear_solver(request, monkeypatch):
    if request.param == "qdldl":
        monkeypatch.setattr(cholesky, "_BAND_OPERATIONS", 0)


every_linear_solver = pytest.mark.usefixtures("_every_linear_solver")


@every_linear_solver
@pytest.mark.parametrize("solver", [LM(), ts.GaussNewton()], ids=["LM", "GN"])
def test_the_minimum_and_its_errors_are_scipys(solver):
    drive = Drive()
    mixing = torch.eye(3).double() + 0.2 * torch.randn(len(drive.index), 3, 3).double()
    root = drive.information.sqrt() @ mixing
    fit = solver.solve(drive.terms(weight=root @ root.mT), drive.start, fixed=drive.fixed)

    def whitened(free):
        params = torch.cat([drive.start[:3], torch.tensor(free)])
        return (drive.dense(params)[:, None] @ root).flatten().numpy()

    peer = least_squares(whitened, drive.start[3:].numpy(), "3-point", gtol=1e-12, ftol=1e-14)
    assert fit.converged
    assert torch.equal(fit.value[:3], drive.start[:3])
    np.testing.assert_allclose(fit.value[3:], peer.x, atol=1e-6)
    assert float(fit.cost) == pytest.approx(peer.cost, rel=1e-9)
    covariance, chosen = np.linalg.inv(peer.jac.T @ peer.jac), np.array([116, 7, 50])
    np.testing.assert_allclose(
        fit.covariance_of(chosen + 3, absolute=True), covariance[np.ix_(chosen, chosen)], rtol=1e-4
    )
    variance = 2 * peer.cost / (len(peer.fun) - len(peer.x))
    errors = np.sqrt(variance * covariance.diagonal()[chosen])
    np.testing.assert_allclose(fit.standard_errors_of([0, *chosen + 3]), [0, *errors], rtol=1e-4)


@pytest.mark.parametrize("options", [{"loss": "cauchy"}, {"loss": "soft_l1", "loss_scale": 2}, {}])
def test_losses_and_bounds_give_the_dense_answer(options):
    drive = Drive(25)
    extra = {} if options else {"bounds": (drive.start - 0.05, drive.start + 0.05)}
    sparse = drive.solve(LM(**options), **extra)
    dense = LM(**options).solve(
        drive.dense, drive.start, weight=drive.information, fixed=drive.fixed, **extra
    )
    assert sparse.converged & dense.converged
    assert options or ((sparse.value - drive.start).abs() > 0.05 - 1e-12).any()
    torch.testing.assert_close(sparse.value, dense.value, atol=1e-5, rtol=0)
    torch.testing.assert_close(sparse.covariance, dense.covariance, atol=1e-6, rtol=1e-3)


def test_a_robust_kind_survives_false_loop_closures():
    drive = Drive(400)
    pairs = torch.randint(400, (30, 2))
    index = torch.cat([drive.index[399:], (3 * pairs[..., None] + torch.arange(3)).flatten(1)])
    measured = torch.cat([drive.measured[399:], torch.randn(30, 3).double()])
    weight = drive.information[:1].expand(len(index), 3, 3)
    odometry = ts.Terms(
        planar_edge, drive.index[:399], drive.measured[:399], weight=drive.information[:399]
    )
    clean, errors = drive.solve().value, {}
    for loss in ("linear", "cauchy"):
        closures = ts.Terms(planar_edge, index, measured, weight=weight, loss=loss, loss_scale=2)
        fit = LM(max_iter=40).solve([odometry, closures], drive.start, fixed=drive.fixed)
        errors[loss] = (fit.value - clean).abs().mean()
    assert errors["cauchy"] < 0.1 < 1 < errors["linear"]


@every_linear_solver
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_graph_with_no_fixed_pose_converges_where_it_stands(dtype):
    drive = Drive()
    start = torch.cat([drive.start, torch.tensor([7.0])]).to(dtype)  # and one that no term reads
    fit = LM().solve(drive.terms(drive.measured.to(dtype)), start)
    assert fit.converged
    assert float(fit.cost) == pytest.approx(float(drive.solve().cost), rel=1e-3)
    assert (fit.value - start).abs().max() < 1
    assert fit.value[-1] == 7
    assert fit.standard_errors_of([0, 2, -1]).isinf().all()


@every_linear_solver
def test_a_batch_gives_each_graph_its_own_answer():
    drive = Drive(20)
    noise = torch.tensor([0, 1e-3, 0.01, 0.03, 0.1]).view(5, 1, 1)
    measured = drive.measured + noise * torch.randn(5, *drive.measured.shape)
    starts = drive.start.repeat(5, 1)
    starts[0] = drive.solve().value
    together = LM().solve(drive.terms(measured), starts, fixed=drive.fixed)
    assert len(together.iterations.unique()) > 2
    for item, (own, start) in enumerate(zip(measured, starts, strict=True)):
        alone = LM().solve(drive.terms(own), start, fixed=drive.fixed)
        torch.testing.assert_close(together.value[item], alone.value, atol=1e-6, rtol=0)
        torch.testing.assert_close(
            together.standard_errors_of([9])[item], alone.standard_errors_of([9])
        )


@every_linear_solver
def test_an_item_that_cannot_start_leaves_the_others_alone():
    terms = ts.Terms(lambda p, y: p[0].log() + 3 * p[1] - y, [[0, 1], [1, 0]], [6.0, 7])
    fit = LM().solve(terms, [[0.5, 2], [-1, 2], [1.5, 3]])
    assert fit.status.tolist() == [0, ts.Status.DIVERGED, 0]
    assert fit.cost[::2].max() < 1e-20


@every_linear_solver
@pytest.mark.parametrize("implicit", [True, False])
def test_gradients_to_data_weights_and_fixed_poses_match_differences(implicit):
    drive = Drive(18)

    def poses(measured, weight, start):
        solver = LM(loss="soft_l1", implicit=implicit, tol=1e-11)
        return solver.solve(drive.terms(measured, weight), start, fixed=drive.fixed).value

    inputs = drive.measured, drive.information.diagonal(0, 1, 2), drive.start
    leaves = [tensor.clone().requires_grad_() for tensor in inputs]
    assert torch.autograd.gradcheck(poses, leaves, eps=1e-5, atol=1e-5, fast_mode=True)


def test_the_fixed_way_reaches_the_minimum_of_a_graph_of_several_blocks():
    drive = Drive(150)
    fixed = drive.solve(LM(max_iter=12, tol=0))
    assert float(fixed.cost) == pytest.approx(float(drive.solve().cost), rel=1e-3)


def test_weights_may_be_numbers_diagonals_or_matrices_and_mask_nan():
    drive = Drive(20)
    each = 1 + torch.rand(len(drive.index)).double()
    each[-1], drive.measured[-1] = 0, torch.nan
    diagonal = each[:, None].expand(-1, 3)
    kept = ts.Terms(planar_edge, drive.index[:-1], drive.measured[:-1], weight=each[:-1])
    expected = LM().solve(kept, drive.start, fixed=drive.fixed)
    for weight in (each, diagonal, torch.diag_embed(diagonal), diagonal[None]):
        fit = LM().solve(drive.terms(weight=weight), drive.start[None], fixed=drive.fixed)
        torch.testing.assert_close(fit.value[0], expected.value)
        torch.testing.assert_close(fit.standard_errors[0], expected.standard_errors)


@every_linear_solver
def test_complex_residuals_and_a_parameter_that_is_read_twice():
    index, truth = (
        torch.tensor([[0, 0], [0, 1], [1, 2], [2, 2]]),
        torch.tensor([1.0, 2, 3]).double(),
    )

    def term(p, y):
        return p[0] * torch.exp(0.3j * p[1]) - y

    y = torch.vmap(term)(truth[index], torch.zeros(4))
    fit = LM().solve(ts.Terms(term, index, y), truth + 0.3)
    assert fit.iterations < 8
    torch.testing.assert_close(fit.value, truth)


@pytest.mark.parametrize("unit", [1e-170, 1e170])
def test_a_column_whose_squares_are_out_of_range_is_fitted(unit):
    t, index = torch.linspace(0, 1, 9).double(), torch.tensor([[0, 1]]).expand(9, 2)
    terms = ts.Terms(lambda p, t: (p[0] + unit * p[1] * t - 2 - 3 * t)[None], index, t)
    found = LM()(terms, torch.zeros(2).double())
    assert found.tolist() == pytest.approx([2, 3 / unit], rel=1e-7, abs=0)


@pytest.mark.parametrize("count", [4999, 5000, 50_000])
def test_a_weak_term_among_many_is_fitted(count):
    gain, index = torch.ones(count).double(), torch.arange(count)[:, None]
    gain[7] = 1e-4
    y = 2 * gain[:, None] + torch.tensor([-0.1, 0.1]).double()
    start = torch.full_like(gain, np.log(2)).index_fill(0, index[7], 3)
    fit = LM().solve(ts.Terms(lambda p, g, y: g * p.exp() - y, index, gain, y), start)
    assert fit.converged
    assert (fit.value - np.log(2)).abs().max() < 0.01


def test_a_detached_term_is_reported():
    terms = ts.Terms(lambda p, y: p[0] + p[1].detach() - y, [[0, 2], [1, 2], [0, 1]], [1.0, 2, 4])
    assert LM().solve(terms, [0.5, 0.5, 0.5]).status == ts.Status.DEGENERATE


def test_an_uphill_step_is_undone_unless_the_next_makes_up_for_it():
    # Undamped steps on atan run away from any start beyond 1.4.
    terms = ts.Terms(torch.atan, [[0], [1]])
    assert LM()(terms, [3.0, -8.0]).abs().max() < 1e-8
    assert LM(max_iter=1).solve(terms, [3.0, -8.0]).value.tolist() == [3, -8]


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"index": [[0, 1], [1, 3]]}, ValueError, r"terms\[1\]: term 1 has the index 3"),
        ({"index": [[-1, 1], [1, 2]]}, ValueError, "term 0 has the index -1"),
        (
            {"index": [[0, 1], [7, 2]], "solver": LM().unroll(2)},
            ValueError,
            "term 1 has the index 7",
        ),
        ({"index": [[0.0, 1], [1, 2]]}, TypeError, "index must hold integers"),
        ({"index": [0, 1]}, ValueError, r"index must have shape \(terms, k\)"),
        ({"y": [1.0, 2, 3]}, ValueError, r"data\[0\] has shape \(3,\).*2 terms"),
        ({"y": [1.0, np.nan]}, ValueError, r"terms\[1\]: data\[0\].*NaN.*\(1,\)"),
        ({"weight": [1.0, 2, 3]}, ValueError, "weight has shape"),
        ({"weight": [1.0, -2]}, ValueError, "negative"),
        ({"fixed": [0, 1, 0]}, TypeError, "fixed must be a mask"),
        ({"fixed": [True]}, ValueError, "fixed has shape"),
        ({"solver": ts.Newton()}, TypeError, "LevenbergMarquardt"),
    ],
)
def test_bad_input_is_refused_by_name(change, error, words):
    def solve(index=((0, 1), (1, 2)), y=None, weight=None, fixed=None, solver=None):
        second = ts.Terms(lambda p, y: p[1] - p[0] - y, index, y or [1.0, 2], weight=weight)
        (solver or LM()).solve([ts.Terms(torch.sin, [[0]]), second], [0.0, 1, 2], fixed=fixed)

    with pytest.raises(error, match=words):
        solve(**change)


def test_one_loop_of_many_poses_closes():
    count = 12_000
    move = torch.tensor([1, 0, 2 * torch.pi / count]).double()
    measured = move + torch.tensor([0.01, 0.01, 1e-3]) * torch.randn(count, 3).double()
    heading = torch.cat([move[1:2], measured[:-1, 2].cumsum(0)])
    steps = torch.view_as_complex(measured[:, :2].contiguous()) * torch.exp(1j * heading)
    poses = torch.cat([torch.view_as_real(steps.cumsum(0) - steps), heading[:, None]], 1)
    edges = torch.stack([torch.arange(count), torch.arange(count).roll(-1)], 1)
    information = torch.tensor([1e4, 1e4, 1e6]).double().expand(count, 3)
    fit = optimise(Graph(poses, edges, measured, information), max_iter=20)
    assert fit.converged
    assert 2 * fit.cost < 15  # chi-squared, with three degrees of freedom


def test_a_large_graph_gives_chosen_errors_but_no_dense_covariance():
    fit = optimise(city(1500)[0])
    assert (fit.standard_errors_of([-3, -2, -1]) < 1).all()
    with pytest.raises(ValueError, match="covariance_of"):
        _ = fit.covariance


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("intel", 45.00),
        ("CSAIL", 40.56),
        ("manhattan", 3549.04),
        ("MIT", 770.66),
        ("sphere2500", 1351.40),
    ],
)
def test_standard_graphs_reach_gtsams_optimum(data_dir, name, optimum):
    fit = optimise(read_g2o(data_dir / f"graphs/{name}.g2o"))
    assert fit.converged
    assert 2 * float(fit.cost) == pytest.approx(optimum, rel=1e-3)


def test_the_restated_3d_graph_has_the_cost_of_the_given_one():
    edges = torch.tensor([[0, 1], [1, 2], [2, 3], [3, 0], [1, 3]])
    root = torch.randn(5, 6, 6).double()
    graph = Graph(torch.randn(4, 6).double(), edges, torch.randn(5, 6).double(), root @ root.mT)
    fit = optimise(graph, max_iter=15, tol=0)
    places, turns = np.split(fit.value.view(4, 6).numpy(), 2, 1)
    facing = Rotation.from_rotvec(turns) * Rotation.from_rotvec(graph.poses[:, 3:].numpy())
    (here, there), (move, turn) = edges.T.numpy(), np.split(graph.measured.numpy(), 2, 1)
    undo = Rotation.from_rotvec(turn).inv()
    shift = undo.apply(facing[here].inv().apply(places[there] - places[here]) - move)
    errors = np.hstack([shift, (undo * facing[here].inv() * facing[there]).as_rotvec()])
    assert turns.any()
    assert 2 * float(fit.cost) == pytest.approx(np.square(errors[:, None] @ root.numpy()).sum())


def shift(p, measured):
    return p[3:] - p[:3] - measured


TRIANGLE = torch.tensor([[0, 1, 2, 3, 4, 5], [3, 4, 5, 6, 7, 8], [0, 1, 2, 6, 7, 8]])


def test_data_are_a_batch_only_where_they_fit_the_start():
    measured, fixed = torch.randn(3, 3, 3).double(), torch.arange(9) < 3

    def solve(measured, *batch):
        return LM()(ts.Terms(shift, TRIANGLE, measured), torch.zeros(*batch, 9), fixed=fixed)

    alone = torch.stack([solve(each) for each in measured])
    torch.testing.assert_close(solve(measured[0], 1), alone[:1])
    torch.testing.assert_close(solve(measured[0], 2), alone[[0, 0]])
    torch.testing.assert_close(solve(measured[:1], 3), alone[[0, 0, 0]])
    torch.testing.assert_close(solve(measured[:2], 1), alone[:2])
    torch.testing.assert_close(solve(measured, 3), alone)
    with pytest.warns(UserWarning, match=r"one number for each term.*data\[0\]\[None\]"):
        solve(measured[0], 3)


@pytest.mark.parametrize("implicit", [True, False])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_with_no_fixed_pose_a_distance_has_the_same_derivative(dtype, implicit):
    drive, gradients = Drive(200), []
    for fixed in (None, drive.fixed):
        measured = drive.measured.to(dtype).clone().requires_grad_()
        poses = LM(implicit=implicit)(drive.terms(measured), drive.start.to(dtype), fixed=fixed)
        gradients.append(torch.autograd.grad((poses[60:62] - poses[9:11]).norm(), measured)[0])
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=0)
