import numpy as np
import pytest
import torch
from scipy.optimize import nnls
from sklearn import decomposition, exceptions
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from tests.problems import gaussian_matrix, si_sdr, spiky, waveforms
from torchsep.priors import LogCosh
from torchsep.sklearn import (
    NMF,
    NNLS,
    ArchetypalAnalysis,
    DictionaryLearning,
    NonNegativeICA,
    RelativeNewtonICA,
    SparseCoder,
)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator",
    # The checks' random data fit no model, so the blind solvers would run to their limits.
    [
        RelativeNewtonICA(max_iter=30),
        NonNegativeICA(max_iter=30),
        ArchetypalAnalysis(restarts=2, max_iter=20),
        NMF(),
        DictionaryLearning(),
        SparseCoder(),
        NNLS(),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_passes_scikit_learns_checks(estimator):
    results = check_estimator(estimator)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_replaces_fastica_in_a_pipeline():
    sources = waveforms(2000)
    X = (torch.randn(4, 4).double() @ sources).T.numpy()
    pipeline = make_pipeline(StandardScaler(), RelativeNewtonICA(n_components=4, random_state=0))
    found = pipeline.fit_transform(X)
    assert si_sdr(found.T, sources).min() > 25
    np.testing.assert_allclose(pipeline.inverse_transform(found), X, atol=1e-9)
    np.testing.assert_allclose(pipeline[1].components_ @ pipeline[1].mixing_, np.eye(4), atol=1e-9)


def test_not_converging_gives_scikit_learns_warning():
    with pytest.warns(exceptions.ConvergenceWarning, match="max_iter"):
        RelativeNewtonICA(max_iter=2).fit(waveforms(500).T.numpy())


def test_the_coder_agrees_with_scikit_learns():
    matrix = gaussian_matrix(20, 30)
    X, atoms = spiky(matrix, 5, count=3)[0].numpy(), matrix.T.numpy()
    peer = decomposition.SparseCoder(atoms, transform_algorithm="lasso_lars", transform_alpha=0.05)
    coder = SparseCoder(atoms, options={"penalty": 0.05})
    codes = coder.fit_transform(X)
    np.testing.assert_allclose(codes, peer.fit_transform(X), atol=1e-6)
    np.testing.assert_allclose(coder.inverse_transform(codes), codes @ atoms)


def test_archetypes_replace_nmf_and_nnls_is_scipys():
    random = np.random.default_rng(0)
    spectra = random.random((3, 12)) ** 2
    X = random.dirichlet([0.2] * 3, 400) @ spectra
    model = ArchetypalAnalysis(3)
    abundances = model.fit_transform(X)
    np.testing.assert_allclose(model.inverse_transform(abundances), X, atol=0.01)
    expected = [nnls(model.components_.T, pixel)[0] for pixel in X]
    np.testing.assert_allclose(abundances, expected, atol=1e-9)
    np.testing.assert_allclose(NNLS(spectra, sum_to_one=True).fit_transform(2 * X).sum(1), 1)


def test_the_estimator_fits_densities_and_takes_a_prior():
    sources = torch.poisson(torch.full((2, 3000), 0.3)).double()
    X = (torch.randn(2, 2).double() @ sources).T.numpy()
    model = RelativeNewtonICA()
    assert si_sdr(model.fit_transform(X).T, sources).min() > 40
    np.testing.assert_allclose(np.trapezoid(model.densities_, model.levels_), 1)
    X = np.random.default_rng(0).laplace(size=(500, 2))
    named, given = RelativeNewtonICA(density="logcosh"), RelativeNewtonICA(prior=LogCosh())
    np.testing.assert_array_equal(clone(given).fit_transform(X), named.fit_transform(X))


@pytest.mark.parametrize("model", [NMF(3, loss="kl"), DictionaryLearning(3, penalty=1e-3)], ids=str)
def test_a_factorisation_fills_in_nan(model):
    random = np.random.default_rng(0)
    X = random.random((80, 3)) ** 3 @ random.random((3, 20)) ** 3
    gappy = np.where(random.random(X.shape) < 0.15, np.nan, X)
    filled = model.inverse_transform(model.fit_transform(gappy))
    assert np.linalg.norm(filled - X) < 0.02 * np.linalg.norm(X)
