"""What both ICA solvers promise of their results and their inputs."""

import pytest
import torch

import torchsep as ts
from tests.problems import si_sdr, sparse_sources
from torchsep.blind.ica import screening

pytestmark = pytest.mark.parametrize("solver", [ts.RelativeNewtonICA, ts.NonNegativeICA])


def recording(channels, count=4, length=3000):
    sources = sparse_sources(count, length).abs()
    return torch.randn(channels, count).double() @ sources, sources


def test_the_maps_fit_the_sources(solver):
    x, _ = recording(6)
    solution = solver().solve(x)
    torch.testing.assert_close(solution.value, solution.unmixing @ (x - solution.mean[:, None]))
    torch.testing.assert_close(solution.mixing @ solution.value + solution.mean[:, None], x)
    torch.testing.assert_close(solution.value.var(1, correction=0), torch.ones(4).double())
    torch.testing.assert_close(solution.transform(x[:, :9].numpy()), solution.value[:, :9])
    torch.testing.assert_close(solution.inverse_transform(solution.value), x)
    with pytest.raises(ValueError, match=r"\(\.\.\., 6, time\)"):
        solution.transform(x.T)


def test_order_and_sign_do_not_depend_on_the_order_of_the_channels(solver):
    x, _ = recording(4)
    solution = solver().solve(x)
    assert (solution.mixing.norm(dim=0).diff() < 0).all()
    torch.testing.assert_close(solver()(x.flip(0)), solution.value, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: torch.cat([x, x[:1]]),
        lambda x: torch.cat([x, torch.full_like(x[:1], 0.1)]),
        lambda x: torch.cat([x, -x.sum(0, keepdim=True)]).float().double(),
        lambda x: x * x.new_tensor([[1e-6], [1], [1e4], [1]]),
    ],
    ids=["duplicate", "constant", "average reference", "units"],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_rank_is_found(solver, spoil, dtype):
    x, sources = recording(4)
    found = solver()(spoil(x).to(dtype))
    assert len(found) == 4
    assert si_sdr(found, sources).min() > 22


def test_fewer_components_keep_the_strongest_directions(solver):
    x, sources = recording(12)
    assert si_sdr(solver(4)(x + 0.01 * torch.randn_like(x)), sources).min() > 22


def test_recordings_of_different_rank_share_a_batch(solver):
    (full, _), (low, sources) = recording(4), recording(4, count=3)
    solution = solver().solve(torch.stack([full, low, 0 * low]))
    assert solution.status.tolist() == [ts.Status.CONVERGED] * 2 + [ts.Status.DEGENERATE]
    assert not solution.value[1, 3].any()
    assert si_sdr(solution.value[1, :3], sources).min() > 22


@pytest.mark.parametrize(
    ("n_components", "x", "message"),
    [
        (None, torch.rand(1000, 3), "more samples than channels.*transposed"),
        (None, torch.rand(100), r"\(\.\.\., channels, time\)"),
        (None, torch.ones(3, 100), "constant"),
        (None, 1j * torch.rand(3, 100), "must be real"),
        (4, torch.rand(3, 100), "3 channels"),
        (3, torch.rand(2, 100)[[0, 1, 1]], "rank 2"),
    ],
)
def test_bad_input_is_refused_with_its_cause(solver, n_components, x, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solver(n_components)(x)


def test_a_constant_channel_survives_the_round_trip(solver):
    x = torch.cat([recording(4)[0], torch.full((1, 3000), 7.0)])
    solution = solver().solve(x)
    torch.testing.assert_close(solution.inverse_transform(solution.value), x)
    torch.testing.assert_close(solution.transform(x), solution.value)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("strong", "units"), [(4, 1e-8), (4, 1e-4), (7, 1e-8)])
def test_fewer_components_of_channels_in_different_units(solver, dtype, strong, units):
    x, sources = recording(12, count=6)
    x[:strong] = torch.randn(strong, 4).double() @ sources[:4]
    x = 1e-5 * (x + 0.01 * x.std(1, keepdim=True) * torch.randn_like(x))
    x[strong:] *= units
    assert si_sdr(solver(6)(x.to(dtype)), sources).min() > 20


def test_a_dead_channel_takes_no_component(solver):
    x, sources = recording(6)
    x = torch.cat([x + 0.01 * torch.randn_like(x), 1e-7 * torch.randn(3, 3000)])
    assert si_sdr(solver(4)(x), sources).min() > 22


def test_glitches_and_silence_are_left_out_of_the_fit_but_stay_in_the_result(solver):
    x, sources = recording(6)
    x = torch.nn.functional.pad(x + 0.01 * torch.randn_like(x), (0, 4000))
    x[[0, 3, 5], [10, 700, 2000]] = 1e4
    solution = solver(4).solve(x)
    assert solution.converged
    assert si_sdr(solution.value[:, 11:700], sources[:, 11:700]).min() > 22
    torch.testing.assert_close(solution.transform(x), solution.value)
    torch.testing.assert_close(solution.value.var(1, correction=0), torch.ones(4).double())


def test_the_pause_of_one_loud_source_is_not_taken_for_silence(solver):
    _, sources = recording(3, count=3)
    sources[0, :1400] = sources[0, 1600:] = 0
    x = (torch.rand(3, 3).double() + torch.eye(3)) @ (sources * torch.tensor([[100], [1], [1]]))
    assert screening.usable(x[None]).all()
    assert si_sdr(solver().solve(x).value, sources).min() > 22
