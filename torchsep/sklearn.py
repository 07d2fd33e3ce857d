"""scikit-learn estimators, on `(samples, features)` arrays."""

import warnings
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchsep.blind import nonnegative, relative_newton
from torchsep.blind.base import ICASolver
from torchsep.core.solution import count_statuses
from torchsep.core.solver import Solver, complaint
from torchsep.io.common import optional
from torchsep.io.registry import build_solver
from torchsep.sparse.base import SparseSolver

optional("sklearn", "sklearn", "torchsep.sklearn")

from sklearn.base import (  # noqa: E402
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["NonNegativeICA", "RelativeNewtonICA", "SparseCoder"]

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


def _solve(solver: Solver, device: str, *arrays: np.ndarray) -> Any:
    """The solution, with scikit-learn's kind of warning if it did not converge."""
    with torch.no_grad():
        solution = solver.solve(
            *(torch.tensor(np.ascontiguousarray(a), device=device) for a in arrays)
        )
    if message := complaint(solver, count_statuses(solution.status)):
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return solution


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
        options = {
            k: v for k, v in self.get_params().items() if k not in ("device", "random_state")
        }
        solution = _solve(self._solver(**options), self.device, data.T)
        self.components_, self.mixing_, self.mean_ = (
            part.cpu().numpy() for part in (solution.unmixing, solution.mixing, solution.mean)
        )
        self.n_iter_ = int(solution.iterations)
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """The sources, `(samples, components)`."""
        check_is_fitted(self)
        data = validate_data(self, X, dtype=_DTYPES, reset=False)
        return ((data - self.mean_) @ self.components_.T).astype(data.dtype, copy=False)


class RelativeNewtonICA(_ICA):
    """`torchsep.RelativeNewtonICA` in the place of `FastICA`.

    It has `components_`, `mixing_`, `mean_` and `n_iter_` after `fit`. `device` is where it
    computes. The solver is deterministic, so `random_state` is accepted and unused.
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
    ) -> None:
        self.n_components, self.density = n_components, density
        self.smoothing, self.block_size = smoothing, block_size
        self.max_iter, self.tol, self.device, self.random_state = (
            max_iter,
            tol,
            device,
            random_state,
        )


class NonNegativeICA(_ICA):
    """`torchsep.NonNegativeICA`, with the attributes and extra options of `RelativeNewtonICA`."""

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


class SparseCoder(_Transformer):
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
        named = isinstance(self.solver, str)
        self.solver_ = build_solver(str(self.solver), self.options or {}) if named else self.solver
        if not isinstance(self.solver_, SparseSolver) or (self.options and not named):
            raise ValueError("solver must be a sparse solver, or the name of one with its options")
        self.components_, self.mixing_, self.mean_ = atoms, atoms.T, np.zeros(features)
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """The codes, `(samples, components)`."""
        check_is_fitted(self)
        data = validate_data(self, X, dtype=_DTYPES, reset=False)
        assert isinstance(self.solver_, Solver)
        return (
            _solve(self.solver_, self.device, data, self.mixing_.astype(data.dtype))
            .value.cpu()
            .numpy()
        )
