"""scikit-learn estimators, on `(samples, features)` arrays."""

import warnings
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchsep.blind.factors import archetypes, nmf
from torchsep.blind.factors import dictionary as dictionaries
from torchsep.blind.ica import nonnegative, relative_newton
from torchsep.blind.ica.base import ICASolver
from torchsep.core.solution import count_statuses
from torchsep.core.solver import Solver, complaint
from torchsep.io.common import optional
from torchsep.io.registry import build_solver
from torchsep.sparse import nnls
from torchsep.sparse.base import SparseSolver

optional("sklearn", "sklearn", "torchsep.sklearn")

from sklearn.base import (  # noqa: E402
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, check_non_negative, validate_data  # noqa: E402

__all__ = [
    "NMF",
    "NNLS",
    "ArchetypalAnalysis",
    "DictionaryLearning",
    "NonNegativeICA",
    "RelativeNewtonICA",
    "SparseCoder",
]

_DTYPES = [np.float64, np.float32]


class _Transformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    components_: np.ndarray
    mixing_: np.ndarray
    mean_: np.ndarray

    def inverse_transform(self, X: ArrayLike) -> np.ndarray:
        """The data that `(samples, components)` sources give."""
        check_is_fitted(self)
        sources = check_array(X, dtype=_DTYPES)
        if sources.shape[1] != self._n_features_out:
            raise ValueError(f"X must have {self._n_features_out} columns, not {sources.shape[1]}")
        return (sources @ self.mixing_.T + self.mean_).astype(sources.dtype, copy=False)

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _solve(solver: Solver, device: str, *arrays: np.ndarray, **named: np.ndarray) -> Any:
    """The solution, with scikit-learn's kind of warning if it did not converge."""

    def moved(array: np.ndarray) -> torch.Tensor:
        return torch.tensor(np.ascontiguousarray(array), device=device)

    with torch.no_grad():
        solution = solver.solve(*map(moved, arrays), **{k: moved(v) for k, v in named.items()})
    if message := complaint(solver, count_statuses(solution.status)):
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return solution


def _solver_options(estimator: BaseEstimator) -> dict[str, Any]:
    options = estimator.get_params()
    return {name: options[name] for name in options.keys() - {"device", "random_state"}}


class _ICA(_Transformer):
    _solver: type[ICASolver]
    device: str

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Estimate the mixture from `(samples, features)` data."""
        data = validate_data(self, X, dtype=_DTYPES, ensure_min_samples=2)
        if len(data) <= data.shape[1]:
            raise ValueError(
                f"X has n_samples={len(data)} and n_features={data.shape[1]}, but ICA needs more "
                "samples than features; is X transposed?"
            )
        solution = _solve(self._solver(**_solver_options(self)), self.device, data.T)
        self.components_, self.mixing_, self.mean_ = (
            part.cpu().numpy() for part in (solution.unmixing, solution.mixing, solution.mean)
        )
        self.n_iter_ = int(solution.iterations)
        if solution.densities is not None:
            self.levels_ = solution.levels.cpu().numpy()
            self.densities_ = solution.densities.cpu().numpy()
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """The sources, `(samples, components)`."""
        check_is_fitted(self)
        data = validate_data(self, X, dtype=_DTYPES, reset=False)
        return ((data - self.mean_) @ self.components_.T).astype(data.dtype, copy=False)


class RelativeNewtonICA(_ICA):
    """`torchsep.RelativeNewtonICA` in the place of `FastICA`.

    It has `components_`, `mixing_`, `mean_` and `n_iter_` after `fit`, and each component's
    density as `densities_` at `levels_`. `device` is where it computes. The solver is
    deterministic, so `random_state` is accepted and unused.
    """

    _solver = relative_newton.RelativeNewtonICA

    def __init__(
        self,
        n_components: int | None = None,
        *,
        density: str = "adaptive",
        smoothing: float = 1e-4,
        block_size: int | None = None,
        max_iter: int = 1000,
        tol: float | None = None,
        device: str = "cpu",
        random_state: object = None,
        prior: torch.nn.Module | None = None,
    ) -> None:
        self.n_components, self.density, self.prior = n_components, density, prior
        self.smoothing, self.block_size = smoothing, block_size
        self.max_iter, self.tol, self.device, self.random_state = (
            max_iter,
            tol,
            device,
            random_state,
        )


class NonNegativeICA(_ICA):
    """`torchsep.NonNegativeICA`, with the matrices and extra options of `RelativeNewtonICA`."""

    _solver = nonnegative.NonNegativeICA

    def __init__(
        self,
        n_components: int | None = None,
        *,
        method: str = "givens",
        max_iter: int = 2000,
        tol: float | None = None,
        device: str = "cpu",
        random_state: object = None,
    ) -> None:
        self.n_components, self.method = n_components, method
        self.max_iter, self.tol, self.device, self.random_state = (
            max_iter,
            tol,
            device,
            random_state,
        )


class _Coder(_Transformer):
    """Codes on a dictionary that is given."""

    dictionary: ArrayLike | None
    device: str

    def _make_solver(self) -> Solver:
        raise NotImplementedError

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Check the data against the dictionary; nothing is learned."""
        features = validate_data(self, X, dtype=_DTYPES).shape[1]
        atoms = (
            np.eye(features)
            if self.dictionary is None
            else check_array(self.dictionary, dtype=_DTYPES, copy=True)
        )
        if atoms.shape[1] != features:
            raise ValueError(f"X has {features} features, but the dictionary {atoms.shape[1]}")
        self.solver_ = self._make_solver()
        self.components_, self.mixing_, self.mean_ = atoms, atoms.T, np.zeros(features)
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """The codes, `(samples, components)`."""
        check_is_fitted(self)
        data = validate_data(self, X, dtype=_DTYPES, reset=False)
        return (
            _solve(self.solver_, self.device, data, self.mixing_.astype(data.dtype))
            .value.cpu()
            .numpy()
        )


class SparseCoder(_Coder):
    """Sparse codes on a fixed dictionary, so that `X` is about `transform(X) @ components_`.

    Args:
        dictionary: Shape `(components, features)`, as in scikit-learn; None is the identity.
        solver: The name of a sparse solver's class, or a solver, such as a pretrained one.
        options: The constructor arguments of a named solver.
        device: Where it computes.
    """

    def __init__(
        self,
        dictionary: ArrayLike | None = None,
        *,
        solver: str | Solver = "ISTA",
        options: dict[str, Any] | None = None,
        device: str = "cpu",
    ) -> None:
        self.dictionary, self.solver, self.options, self.device = (
            dictionary,
            solver,
            options,
            device,
        )

    def _make_solver(self) -> Solver:
        named = isinstance(self.solver, str)
        solver = build_solver(str(self.solver), self.options or {}) if named else self.solver
        if not isinstance(solver, SparseSolver) or (self.options and not named):
            raise ValueError("solver must be a sparse solver, or the name of one with its options")
        return solver


class NNLS(_Coder):
    """`torchsep.NNLS`: the exact non-negative abundances of known spectra.

    Args:
        dictionary: The spectra, shape `(components, features)`; None is the identity.
        penalty: As for the solver.
        sum_to_one: As for the solver.
        device: Where it computes.
    """

    def __init__(
        self,
        dictionary: ArrayLike | None = None,
        *,
        penalty: float = 0.0,
        sum_to_one: bool = False,
        device: str = "cpu",
    ) -> None:
        self.dictionary, self.device = dictionary, device
        self.penalty, self.sum_to_one = penalty, sum_to_one

    def _make_solver(self) -> Solver:
        return nnls.NNLS(self.penalty, self.sum_to_one)


class ArchetypalAnalysis(_Transformer):
    """`torchsep.ArchetypalAnalysis` in the place of `NMF`; a pixel is a sample.

    After `fit`, `components_` holds the spectra, and `transform` gives abundances by `NNLS`. The
    solver is deterministic, so `random_state` is accepted and unused.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        restarts: int = 16,
        sample: int = 3000,
        max_iter: int = 3000,
        tol: float | None = None,
        device: str = "cpu",
        random_state: object = None,
    ) -> None:
        self.n_components, self.restarts, self.sample = n_components, restarts, sample
        self.max_iter, self.tol = max_iter, tol
        self.device, self.random_state = device, random_state

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Find the spectra in `(samples, features)` data."""
        data = validate_data(self, X, dtype=_DTYPES)
        if data.sum() < archetypes.LEAST_NET_SHARE * np.abs(data).sum():
            check_non_negative(data, "ArchetypalAnalysis")
        solver = archetypes.ArchetypalAnalysis(**_solver_options(self))
        if solver.n_components > min(data.shape):
            raise ValueError(
                f"n_components is {self.n_components}, but X has n_samples={len(data)} and "
                f"n_features={data.shape[1]}"
            )
        solution = _solve(solver, self.device, data.T)
        self.mixing_, self.n_iter_ = solution.mixing.cpu().numpy(), int(solution.iterations)
        self.components_, self.mean_ = self.mixing_.T, np.zeros(data.shape[1])
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """The abundances, `(samples, components)`."""
        check_is_fitted(self)
        data = validate_data(self, X, dtype=_DTYPES, reset=False)
        solution = _solve(nnls.NNLS(), self.device, data, self.mixing_.astype(data.dtype))
        return solution.value.cpu().numpy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags


class _Factoriser(_Transformer):
    """NaN is a missing entry, which `inverse_transform` fills in."""

    _solver: type[nmf.NMF | dictionaries.DictionaryLearning]
    n_components: int
    device: str

    def _fitted_options(self) -> dict[str, Any]:
        return {}

    def _read(self, X: ArrayLike, reset: bool) -> tuple[np.ndarray, ...]:
        data = validate_data(self, X, dtype=_DTYPES, ensure_all_finite="allow-nan", reset=reset)
        missing = np.isnan(data)
        if self._solver is nmf.NMF:
            check_non_negative(data[~missing], "NMF")
        return (data.T, ~missing.T) if missing.any() else (data.T,)

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Learn `components_` from `(samples, features)` data."""
        arrays, solver = self._read(X, reset=True), self._solver(**_solver_options(self))
        features, samples = arrays[0].shape
        if solver.n_components > (min(features, samples) if self._solver is nmf.NMF else samples):
            raise ValueError(
                f"n_components is {self.n_components}, but X has n_samples={samples} and "
                f"n_features={features}"
            )
        solution = _solve(solver, self.device, *arrays)
        for caution in solution.cautions:
            warnings.warn(caution, stacklevel=2)
        self.mixing_, self.n_iter_ = solution.mixing.cpu().numpy(), int(solution.iterations)
        self.components_, self.mean_ = self.mixing_.T, np.zeros(features)
        self.cost_ = float(solution.cost)
        if isinstance(solution, dictionaries.DictionarySolution):
            self.penalty_ = float(solution.penalty)
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """The codes, `(samples, components)`."""
        check_is_fitted(self)
        arrays = self._read(X, reset=False)
        # Tighter than the fit, so that a sample's codes hardly depend on the other samples.
        options: dict[str, Any] = {"tol": 1e-8 if arrays[0].dtype == np.float64 else 1e-4}
        solver = self._solver(len(self.components_), **options, **self._fitted_options())
        mixing = self.mixing_.astype(arrays[0].dtype)
        return _solve(solver, self.device, *arrays, mixing=mixing).value.cpu().numpy().T

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan, tags.input_tags.positive_only = True, self._solver is nmf.NMF
        return tags


class NMF(_Factoriser):
    """`torchsep.NMF` in the place of scikit-learn's. NaN is a missing entry.

    After `fit`, `components_` holds the spectra, of unit length, and `cost_` the loss. The solver
    is deterministic, so `random_state` is accepted and unused.
    """

    _solver = nmf.NMF

    def __init__(
        self,
        n_components: int = 2,
        *,
        loss: str = "frobenius",
        restarts: int = 1,
        max_iter: int = 5000,
        tol: float | None = None,
        device: str = "cpu",
        random_state: object = None,
    ) -> None:
        self.n_components, self.loss, self.restarts = n_components, loss, restarts
        self.max_iter, self.tol = max_iter, tol
        self.device, self.random_state = device, random_state

    def _fitted_options(self) -> dict[str, Any]:
        return {"loss": self.loss}


class DictionaryLearning(_Factoriser):
    """`torchsep.DictionaryLearning`, with the attributes of `NMF`. NaN is a missing entry.

    `penalty` is scikit-learn's `alpha`. `penalty_` is the one that `fit` used, and `transform` too.
    """

    _solver = dictionaries.DictionaryLearning

    def __init__(
        self,
        n_components: int = 2,
        *,
        penalty: float | None = None,
        max_iter: int = 2000,
        tol: float | None = None,
        device: str = "cpu",
        random_state: object = None,
    ) -> None:
        self.n_components, self.penalty = n_components, penalty
        self.max_iter, self.tol = max_iter, tol
        self.device, self.random_state = device, random_state

    def _fitted_options(self) -> dict[str, Any]:
        return {"penalty": self.penalty_}
