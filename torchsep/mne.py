"""ICA for MNE-Python's recordings.

MNE's own `ICA.fit` chooses the channels and samples, projects, scales and finds the principal
components, so its conventions hold by construction. A solver then unmixes those components.
"""

import copy
import logging
import warnings
from numbers import Integral
from typing import Any

import numpy as np
import torch

from torchsep.blind.ica.relative_newton import RelativeNewtonICA
from torchsep.blind.ica.solution import ICASolution
from torchsep.core import checks
from torchsep.core.options import constructor_arguments
from torchsep.core.solution import ConvergenceWarning, count_statuses
from torchsep.core.solver import complaint
from torchsep.core.tensors import widest
from torchsep.io.common import optional

optional("mne", "mne", "torchsep.mne")

from mne import BaseEpochs, Covariance, use_log_level  # noqa: E402
from mne.io import BaseRaw  # noqa: E402
from mne.preprocessing import ICA  # noqa: E402

__all__ = ["fit_ica"]

# A principal component with this share of the strongest one's variance, or less, is rounding.
_EMPTY = 1e-12


def fit_ica(
    raw: BaseRaw | BaseEpochs,
    n_components: int | float | None = None,
    solver: RelativeNewtonICA | None = None,
    *,
    picks: Any = None,
    start: int | float | None = None,
    stop: int | float | None = None,
    decim: int | None = None,
    reject: dict[str, float] | None = None,
    flat: dict[str, float] | None = None,
    tstep: float = 2.0,
    reject_by_annotation: bool = True,
    noise_cov: Covariance | None = None,
    allow_ref_meg: bool = False,
    device: torch.device | str | None = None,
) -> ICA:
    """Find the independent components of a recording, as a fitted `mne.preprocessing.ICA`.

    The keywords from `picks` to `allow_ref_meg` mean what they do to MNE's `ICA` and its `fit`.

    Args:
        raw: `Raw` or `Epochs`, preloaded or not. It is not modified.
        n_components: A number of components, or the share of the variance that they must explain.
            By default the solver's own `n_components`, or else MNE's share of 0.999999, which
            leaves out the directions that a reference, an interpolation or a projector emptied.
        solver: A `RelativeNewtonICA`, classical, fixed or unrolled; by default a classical one.
        picks: The channels; by default the data channels that are not marked bad.
        start: The first sample of `Raw` to fit, or as a float its time in seconds.
        stop: The end of the samples to fit, likewise.
        decim: Fit only one in so many samples.
        reject: Leave out the stretches of `Raw` whose peak-to-peak amplitude exceeds these limits,
            by channel type.
        flat: Leave out those whose amplitude stays below these limits.
        tstep: The length of those stretches, in seconds.
        reject_by_annotation: Leave out the stretches of `Raw` that are annotated bad.
        noise_cov: Pre-whiten by this covariance, and not by each channel type's deviation.
        allow_ref_meg: Include the MEG's reference channels.
        device: Where the solver runs; by default where its parameters are, or on the CPU.

    Returns:
        The decomposition, with its components in order of explained variance.
    """
    if not isinstance(raw, BaseRaw | BaseEpochs):
        raise TypeError(
            f"raw must be MNE's Raw or Epochs, not {type(raw).__name__}; "
            "read a file with mne.io.read_raw, or wrap an array in mne.io.RawArray"
        )
    solver = RelativeNewtonICA() if solver is None else solver
    if not isinstance(solver, RelativeNewtonICA):
        raise TypeError(f"solver must be an instance of RelativeNewtonICA, not {solver!r}")
    n_components = _wanted_components(n_components, solver)
    decim = None if decim is None else checks.integer("decim", decim, least=1)
    if isinstance(raw, BaseEpochs) and not raw.preload:
        raw = raw.copy()  # reading such epochs drops the bad ones in place

    # Infomax without a step leaves the principal components as they are. Its rate is given
    # because the default one divides by zero when there is a single component.
    ica = ICA(
        n_components,
        method="infomax",
        max_iter=0,
        fit_params={"l_rate": 1.0},
        noise_cov=noise_cov,
        allow_ref_meg=allow_ref_meg,
    )
    choice: dict[str, Any] = {
        "start": start,
        "stop": stop,
        "decim": decim,
        "reject_by_annotation": reject_by_annotation,
    }
    # MNE's warnings still hold, but its account of progress would name the wrong method.
    with use_log_level(max(logging.getLogger("mne").getEffectiveLevel(), logging.WARNING)):
        _fit_principal(ica, raw, picks, reject=reject, flat=flat, tstep=tstep, **choice)
        _check_rank(ica)
        principal: Any = ica.get_sources(raw).get_data()
        if isinstance(raw, BaseRaw):
            fitted = principal[:, _fitted_samples(ica, raw, **choice)]
        else:
            principal, fitted = np.hstack(principal), np.hstack(principal[..., ::decim])

    solution = _solve(solver, fitted, device)
    _unmix(ica, solution.unmixing.cpu().double().numpy(), principal)
    ica.method, ica.fit_params = "torchsep", _settings(solver)
    ica.max_iter, ica.n_iter_ = solver.max_iter, int(solution.iterations)
    return ica


def _wanted_components(n_components: Any, solver: RelativeNewtonICA) -> int | float | None:
    if solver.n_components is not None:
        if n_components not in (None, solver.n_components):
            raise ValueError(
                f"n_components is {n_components}, but the solver's is {solver.n_components}; "
                "give only one of them"
            )
        n_components = solver.n_components
    if isinstance(n_components, Integral):
        return checks.integer("n_components", n_components, least=2)
    return checks.optional_number("n_components, as a share,", n_components, above=0, below=1)


def _fit_principal(ica: ICA, raw: BaseRaw | BaseEpochs, picks: Any, **options: Any) -> None:
    """Run MNE's `fit`, and name the causes at which its arithmetic fails."""
    try:
        ica.fit(raw, picks, **options)
    except (ValueError, IndexError, ZeroDivisionError) as error:
        samples = getattr(ica, "n_samples_", np.inf)
        if samples <= max(ica.n_components or 0, 2):
            raise ValueError(
                f"only {samples} samples are left to fit, and ICA needs more samples than "
                "components; check n_components, start, stop, decim and what is marked bad"
            ) from error
        scales = getattr(ica, "pre_whitener_", None)
        if ica.noise_cov is None and scales is not None and not scales.all():
            kinds = sorted(set(np.array(ica.get_channel_types())[scales[:, 0] == 0]))
            raise ValueError(
                f"all channels of type {', '.join(kinds)} are flat; leave them out of picks"
            ) from error
        raise
    # `apply` reads the channels in the recording's order, whatever the order of the fit was.
    in_order = [index for index, name in enumerate(raw.ch_names) if name in ica.ch_names]
    if [raw.ch_names[index] for index in in_order] != ica.ch_names:
        ica.fit(raw, in_order, **options)


def _check_rank(ica: ICA) -> None:
    variances = ica.pca_explained_variance_
    # Most files hold float32, whose rounding grows with a channel's offset.
    rounding = np.square(np.finfo(np.float32).eps * ica.pca_mean_).max()
    rank = int((variances > _EMPTY * variances[0] + rounding).sum())
    if ica.n_components is not None and ica.n_components_ > rank:
        raise ValueError(
            f"n_components={ica.n_components} asks for more than the data's rank, which is {rank} "
            f"in {len(ica.ch_names)} channels; an average reference, an interpolated channel and "
            "a projector each lower it. Leave n_components out to have it found"
        )
    if ica.n_components_ < 2:
        raise ValueError(
            "one component holds all the variance, so there is nothing to separate; pick more "
            "channels, or mark as bad a channel or stretch that dwarfs the rest"
        )


def _fitted_samples(
    ica: ICA, raw: BaseRaw, start: Any, stop: Any, decim: int | None, reject_by_annotation: bool
) -> np.ndarray:
    """The indices of the samples that `ica.fit` used."""
    start, stop = (
        limit if isinstance(limit, Integral | None) else raw.time_as_index(limit)[0]
        for limit in (start, stop)
    )
    omit = "omit" if reject_by_annotation else None
    _, times = raw.get_data([0], start or 0, stop, reject_by_annotation=omit, return_times=True)
    samples = raw.time_as_index(times[::decim], use_rounding=True)
    kept = np.ones(len(samples), dtype=bool)
    for first, last in getattr(ica, "drop_inds_", ()):
        kept[first:last] = False
    # Rejection by amplitude also drops a last stretch that is shorter than the others.
    return samples[kept][: ica.n_samples_]


def _solve(
    solver: RelativeNewtonICA, x: np.ndarray, device: torch.device | str | None
) -> ICASolution:
    if device is None:
        device = next((weight.device for weight in solver.parameters()), "cpu")
    else:
        solver = copy.deepcopy(solver).to(device)
    dtype = widest(torch.device(device))
    with torch.no_grad():
        solution = solver.solve(torch.as_tensor(np.ascontiguousarray(x), dtype=dtype).to(device))
    if solver.tol != 0:
        failure = complaint(solver, count_statuses(solution.status))
        for message in filter(None, [failure, *solution.cautions]):
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if not solution.unmixing.isfinite().all():
        raise RuntimeError("the solver diverged and gave no components; try the default solver")
    if (found := int(solution.unmixing.any(1).sum())) < len(x):
        raise ValueError(
            f"the solver found only {found} of {len(x)} components; set n_components to {found}, "
            "or mark the stretches with wild samples as bad"
        )
    return solution


def _unmix(ica: ICA, unmixing: np.ndarray, principal: np.ndarray) -> None:
    """Turn the principal components of `ica` into independent ones, strongest first."""
    mixing = ica.mixing_matrix_ @ np.linalg.pinv(unmixing)
    # As in MNE, the order is by the whole recording, whose bad stretches may hold NaN.
    power = np.nansum(np.square(unmixing @ principal), axis=1)
    order = np.argsort(-np.square(mixing).sum(0) * power, kind="stable")
    maps = ica.pca_components_[: ica.n_components_].T @ mixing
    signs = np.where(maps.max(0) >= -maps.min(0), 1, -1)  # each map's largest entry is positive
    ica.unmixing_matrix_ = (signs[:, None] * unmixing @ ica.unmixing_matrix_)[order]
    ica.mixing_matrix_ = (signs * mixing)[:, order]


def _settings(solver: RelativeNewtonICA) -> dict[str, Any]:
    """What `ica.fit_params` says of the solver, in the plain values that `save` can write."""
    arguments = {
        name: value if isinstance(value, str | int | float | None) else type(value).__name__
        for name, value in constructor_arguments(solver).items()
    }
    return {"solver": type(solver).__name__, "unrolled": solver.schedule is not None, **arguments}
