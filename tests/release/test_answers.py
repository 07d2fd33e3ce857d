"""Stored, unrolled and fixed solvers keep their outputs. Classical ones answer at least as well."""

import pytest
import torch

from tests.release import problems, releases
from tests.release.releases import RELEASES, is_classical, label, recorded, tensors

EXACT = [pair for pair in recorded("output/") if not is_classical(pair[1])]
CLASSICAL = [pair for pair in recorded("output/") if is_classical(pair[1])]


@pytest.mark.parametrize(("release", "case"), EXACT, ids=label)
def test_a_solver_of_fixed_steps_gives_its_recorded_answer(release, case):
    expected, found = tensors(release)[f"output/{case}"], releases.present_answer(release, case)
    if problems.is_large(case.split("/")[2]):
        found = problems.folded(found)
    scale = float(expected.abs().max())
    assert scale > 0
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-8 * scale)


@pytest.mark.parametrize(("release", "case"), CLASSICAL, ids=label)
def test_a_classical_answer_is_at_least_as_good(release, case):
    released, found = tensors(release)[f"output/{case}"], releases.present_answer(release, case)
    assert (found.shape, found.dtype) == (released.shape, released.dtype)
    objective = releases.objective_of(release, case)
    assert objective.accepts(found, objective.cost(released))


@pytest.mark.parametrize(("release", "case"), recorded("cost/"), ids=label)
def test_a_classical_answer_to_a_large_problem_is_at_least_as_good(release, case):
    objective, cost = releases.objective_of(release, case), tensors(release)[f"cost/{case}"]
    found = releases.present_answer(release, case)
    assert objective.accepts(found, cost)
    assert not objective.accepts(spoiled(found, objective, cost), cost)


def spoiled(answer, objective, cost):
    """Off by a per cent, or by enough to exceed the released error where that is what counts."""
    noise = torch.randn_like(answer)
    if objective.exact:
        return answer * (1 + 0.01 * noise.sgn())
    size = (2 * cost).max().sqrt() + 1e-3
    return answer + size * answer.abs().square().mean().sqrt() * noise


@pytest.mark.parametrize(("release", "case"), CLASSICAL, ids=label)
def test_a_spoiled_answer_is_refused(release, case):
    released, objective = tensors(release)[f"output/{case}"], releases.objective_of(release, case)
    cost = objective.cost(released)
    assert cost.isfinite().all()
    for wrong in (spoiled(released, objective, cost), 0 * released, torch.nan * released):
        assert not objective.accepts(wrong, cost)


def test_components_are_judged_whatever_their_order_sign_and_scale():
    release, case = RELEASES[0], "solvers/relative-newton-classical/peaked"
    released, objective = tensors(release)[f"output/{case}"], releases.objective_of(release, case)
    cost = objective.cost(released)
    assert objective.accepts(released[[2, 0, 1]] * torch.tensor([[-1], [3], [0.1]]), cost)
    assert not objective.accepts(released[[0, 0, 1]], cost)


def test_the_truths_of_v2_are_those_of_v1():
    first, second = map(tensors, RELEASES[:2])
    inputs = {key: value for key, value in first.items() if key.startswith("input/")}
    torch.testing.assert_close({key: second[key] for key in inputs}, inputs, rtol=1e-5, atol=1e-5)
