"""`solver.compile()`: a few graphs serve every layer, way and batch size, with the same answers."""

import copy
import pickle
import warnings

import pytest
import torch
from functorch.compile import make_boxed_func
from torch._dynamo.backends.common import aot_autograd

import torchsep as ts
from tests.contract.cases import (
    CASES,
    DEVICE,
    assert_near,
    data_of,
    draw,
    loss_of,
    tracked,
    unrolled,
)
from tests.contract.counting import Graphs, kernels_of_a_step, launches_of_a_step
from torchsep.core.switches import rounds_products

pytestmark = pytest.mark.skipif(torch.__version__ < "2.13", reason="compiling needs torch 2.13")

# Their steps call a user's residual or grow a set of columns; docs/gpus.md gives their limits.
UNPROMISED = (ts.GradientDescent, ts.Newton, ts.GaussNewton, ts.LevenbergMarquardt, ts.NNLS)
ITERATIVE = [case for case in CASES if case.iterative]
PROMISED = [case for case in ITERATIVE if not issubclass(case.solver, UNPROMISED)]
FIRST = list({case.solver: case for case in reversed(PROMISED)}.values())
OTHERS = list({c.solver: c for c in ITERATIVE if c not in PROMISED}.values())
# The compiler fuses no complex arithmetic, and the outsider's step has only nine operations.
LESSER_GAINS = {"OnSpectrograms": 1.8, "Box": 2}
first_cases = pytest.mark.parametrize("case", FIRST, ids=str)


@pytest.fixture(autouse=True)
def _forget_graphs():
    torch.compiler.reset()


def compiled(solver, **options):
    graphs = Graphs()
    solver.compile(backend=graphs, **options)
    return solver, graphs


@pytest.mark.slow
@first_cases
def test_a_classical_solve_takes_few_graphs_and_one_call_a_step(case):
    arguments, (solver, graphs) = draw(case, (6,)), compiled(case.build(), fullgraph=True)
    solution, expected = solver.solve(*arguments), case.build().solve(*arguments)
    assert 1 <= graphs.count <= 8
    assert graphs.calls == solution.iterations.max()
    assert torch.equal(solution.status, expected.status)
    assert_near(solution.value, expected.value, 1e-6)


@pytest.mark.slow
@first_cases
def test_layers_share_their_graphs_and_keep_their_gradients(case):
    arguments, (net, graphs) = tracked(case, draw(case)), compiled(unrolled(case, 16))
    results = []
    for each in (net, unrolled(case, 16)):
        value = each(*arguments)
        leaves = [data_of(case, arguments), *each.parameters()]
        results.append([value, *torch.autograd.grad(loss_of(value), leaves)])
    assert 1 <= graphs.count <= 4
    for actual, expected in zip(*results, strict=True):
        assert_near(actual, expected, 1e-7)


@pytest.mark.slow
@first_cases
def test_a_compiled_step_has_a_third_of_the_launches(case):
    arguments = draw(case)
    kernels, value = kernels_of_a_step(case.build, arguments)
    assert (
        0
        < LESSER_GAINS.get(case.solver.__name__, 3) * kernels
        <= launches_of_a_step(case.build, arguments)
    )
    assert_near(value, case.build(max_iter=13, tol=0)(*arguments), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("case", OTHERS, ids=str)
def test_the_other_solvers_give_their_answers_when_compiled(case):
    arguments = draw(case)
    assert_near(compiled(case.build())[0](*arguments), case.build()(*arguments), 1e-6)


def test_a_compiled_solver_is_unrolled_copied_and_saved(tmp_path):
    x, A = torch.randn(3, 10).to(DEVICE), torch.randn(10, 20).to(DEVICE)
    solver, graphs = compiled(ts.IHT(3))
    net, expected = solver.unroll(3, checkpoint=True), ts.IHT(3).unroll(3)(x, A)
    assert_near(net(x, A), expected, 1e-5)
    count, calls = graphs.count, graphs.calls
    copy.deepcopy(net)(x, A).sum().backward()
    assert (graphs.count, graphs.calls) == (count, 3 * calls)
    ts.save(net, tmp_path / "net")
    for stored in (ts.load(tmp_path / "net"), pickle.loads(pickle.dumps(net))):
        assert torch.equal(stored(x, A), expected)


def test_a_step_that_reads_its_index_is_still_right():
    class Counter(ts.IHT):
        def _step(self, problem, state, layer):
            return state._replace(sources=state.sources + (layer.index if layer.index % 2 else -1))

    x, A = torch.randn(3, 10).to(DEVICE), torch.randn(10, 20).to(DEVICE)
    assert_near(
        compiled(Counter(max_iter=7, tol=0))[0](x, A), Counter(max_iter=7, tol=0)(x, A), 1e-6
    )


@pytest.mark.usefixtures("tf32")
def test_a_compiled_step_runs_without_tf32_in_both_directions():
    seen = []

    def watching(graph, inputs):
        return make_boxed_func(lambda *given: seen.append(rounds_products()) or graph(*given))

    net, x = ts.IHT(3).unroll(2).to(DEVICE), torch.randn(3, 10).to(DEVICE)
    net.compile(backend=aot_autograd(fw_compiler=watching))
    net(x, torch.randn(10, 20).to(DEVICE)).sum().backward()
    assert (seen, rounds_products()) == ([False] * 4, True)


@pytest.mark.usefixtures("tf32")
def test_a_whole_model_that_is_traced_with_tf32_warns_and_the_advice_works():
    net, x, A = ts.IHT(3).unroll(1), torch.randn(3, 10), torch.randn(10, 20)
    with pytest.warns(UserWarning, match="traced with TF32"):
        torch.compile(net, fullgraph=True, backend="eager")(x, A)
    net, graphs = compiled(net)
    apart = torch.compiler.disable(net)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "a solver")
        torch.compile(lambda x: apart(x.sin(), A).cos(), backend="eager")(x)
    assert graphs.calls == 1
