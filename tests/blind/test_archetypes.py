import pytest
import torch

import torchsep as ts
from benchmarks.spectra_problems import Scene, jasper, synthetic_scene
from torchsep.blind.factors import pixels
from torchsep.blind.factors.gaps import find_gaps
from torchsep.training.data.random import Random
from torchsep.training.data.sparse_data import smooth_spectra

LIBRARY = 1 + smooth_spectra(Random([0], torch.device("cpu")), 40, 30).double() * 2
SOLVER = ts.ArchetypalAnalysis(3, restarts=6, sample=500)


def scene(seed=0, count=3, size=1500):
    return synthetic_scene(LIBRARY, count, size, snr=35, seed=seed)


def errors(problem, x=None, solver=SOLVER):
    solution = solver.solve((problem.x if x is None else x).float())
    assert solution.converged
    return problem.errors(solution.mixing, solution.value[:, : problem.x.shape[1]])


@pytest.mark.parametrize("seed", range(3))
def test_the_materials_are_found_and_explain_the_data(seed):
    problem = scene(seed)
    solution = SOLVER.solve(problem.x)
    angle, rmse = problem.errors(solution.mixing, solution.value)
    assert angle < 3
    assert rmse < 6
    assert min(solution.mixing.min(), solution.value.min()) >= 0
    assert (solution.mixing @ solution.value - problem.x).norm() < 0.04 * problem.x.norm()
    torch.testing.assert_close(solution.value, ts.NNLS()(problem.x.T, solution.mixing).T)


def test_exact_mixtures_of_unlike_spectra_are_found_without_bias():
    spectra = torch.nn.functional.normalize(torch.rand(12, 3).double() ** 2, dim=0)
    shares = torch.distributions.Dirichlet(torch.full((3,), 0.2)).sample([400]).T.double()
    assert max(errors(Scene(spectra @ shares, spectra, shares))) < 0.7


@pytest.mark.parametrize("weighed", [700, 2**15])
def test_neither_the_seed_nor_the_order_of_the_pixels_matters(weighed, monkeypatch):
    monkeypatch.setattr(pixels, "_MOST_WEIGHED", weighed)
    x = scene().x
    first, generator = SOLVER.solve(x), torch.get_rng_state()
    assert torch.equal(SOLVER(x), first.value)
    assert torch.equal(torch.get_rng_state(), generator)
    order = torch.randperm(x.shape[1])
    torch.testing.assert_close(SOLVER(x[:, order]), first.value[:, order])


@pytest.mark.parametrize("level", [0, 0.002, 0.05])
@pytest.mark.parametrize("signed", [False, True])
def test_a_dark_majority_is_harmless(level, signed):
    problem = scene()
    noise = level * problem.x.mean() * torch.randn(40, 6000)
    x = torch.cat([problem.x, noise if signed else noise.abs()], 1)
    assert errors(problem, x)[0] < errors(problem)[0] + 0.7


@pytest.mark.parametrize("weighed", [700, 2**15])
@pytest.mark.parametrize(("share", "marker"), [(0.1, -9999), (0.9, -3e38), (0.5, 65535)])
def test_marked_pixels_count_for_nothing(share, marker, weighed, monkeypatch):
    monkeypatch.setattr(pixels, "_MOST_WEIGHED", weighed)
    x = scene(size=800).x.float()
    gappy = torch.cat([x, x.new_full((40, round(800 * share / (1 - share))), marker)], 1)
    found, expected = SOLVER.solve(gappy), SOLVER.solve(x)
    assert found.converged
    assert not found.value[:, 800:].any()
    torch.testing.assert_close(found.mixing, expected.mixing, rtol=0.01, atol=0)


def test_a_marker_in_some_bands_spoils_only_its_pixels():
    problem = scene()
    holed = problem.x.masked_fill(torch.rand(40, 1500) < 0.1, -9999)
    assert errors(problem, torch.cat([problem.x, holed], 1))[0] < errors(problem)[0] + 0.3


def test_a_grey_material_is_no_marker():
    spectra = torch.cat([torch.rand(12, 2) ** 2, torch.ones(12, 1)], 1)
    shares = torch.cat([torch.eye(3).repeat(1, 30), (3 * torch.randn(3, 300)).softmax(0)], 1)
    solution = SOLVER.solve(spectra @ shares)
    torch.testing.assert_close(
        solution.mixing @ solution.value, spectra @ shares, atol=0.03, rtol=0
    )


def test_low_counts_and_a_rare_band_are_no_gaps():
    counts = torch.poisson(torch.ones(1, 4, 5000))
    counts[0, 0], counts[0, 0, 1] = 0, 9
    assert not find_gaps(counts, 4).bands.any()
    counts = torch.poisson(torch.ones(1, 6, 5000))
    assert (counts == 1).all(1).any()
    assert not find_gaps(counts, 6).pixels[(counts == 1).all(1, keepdim=True)].any()


def test_few_photons_are_denoised_and_named():
    problem = scene()
    counts = torch.poisson(problem.x.clamp(min=0) * 30 / problem.x.sum(0).mean())
    plain = ts.ArchetypalAnalysis(3, restarts=4, max_iter=300, tol=0).solve(counts)
    solution = ts.ArchetypalAnalysis(3, restarts=4).solve(counts)
    angles = [problem.errors(each.mixing, each.value)[0] for each in (solution, plain)]
    assert angles[0] < 0.85 * angles[1]
    assert "few photons" in solution.cautions[0]


def test_a_hot_pixel_is_harmless():
    problem = scene()
    x = torch.cat([problem.x, 1e4 * torch.eye(40, 1)], 1)
    assert errors(problem, x)[0] < errors(problem)[0] + 0.7


@pytest.mark.parametrize("count", [1, 2, 3])
def test_few_bands_few_pixels_and_spare_components_serve(count):
    x = torch.tensor([[1.0, 0, 0.5, 2], [0, 1, 0.5, 0], [1, 1, 1, 2]])
    solution = ts.ArchetypalAnalysis(count).solve(x)
    assert solution.converged
    assert (solution.mixing @ solution.value - x).norm() < (0.6 if count == 1 else 0.05) * x.norm()


def test_a_black_scene_is_degenerate_and_leaves_the_others():
    x = scene(size=200).x
    solution = SOLVER.solve(torch.stack([0 * x, x]))
    assert solution.status.tolist() == [ts.Status.DEGENERATE, ts.Status.CONVERGED]
    assert not solution.value[0].any()


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (torch.ones(2, 50), "only 2 bands"),
        (torch.ones(50), "bands, pixels"),
        (torch.arange(-100.0, 100).reshape(5, 40), "do not centre"),
        (torch.ones(5, 9, dtype=torch.complex64), "real"),
    ],
)
def test_misuse_is_named(x, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SOLVER(x)


def test_separate_takes_a_cube():
    x = scene(size=400).x
    maps = ts.separate(x.reshape(40, 20, 20), solver=SOLVER)
    torch.testing.assert_close(maps.flatten(1), SOLVER(x))
    with pytest.raises(ValueError, match="needs the spectra"):
        ts.separate(x, solver=ts.NNLS())


@pytest.mark.parametrize("blind", [True, False])
def test_separate_says_that_it_leaves_marked_pixels_out(blind):
    problem = scene(size=400)
    cube = problem.x.reshape(40, 20, 20).index_fill(2, torch.arange(8), 65535)
    options = {"solver": SOLVER} if blind else {"mixing": problem.spectra, "solver": ts.NNLS()}
    with pytest.warns(UserWarning, match="no-data value are left out"):
        maps = ts.separate(cube, **options)
    assert not maps[..., :8].any()
    assert maps[..., 8:].any(0).all()


def test_jasper_is_unmixed_to_3_5_degrees_and_7_5_percent(data_dir):
    angle, rmse = errors(jasper(data_dir), solver=ts.ArchetypalAnalysis(4))
    assert angle <= 3.5
    assert rmse <= 7.5
