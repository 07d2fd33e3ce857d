"""Whether an answer bears out the spiky model's parameters that a user gave."""

import torch

from torchsep.core import safe
from torchsep.core.solution import Solution
from torchsep.sparse.base import System

# A parameter is contradicted if it is off by this factor, beyond so many standard errors.
_NOISE_FACTOR, _SOURCE_FACTOR, _STANDARD_ERRORS = 1.3, 2.0, 3.0
# With fewer observations than this, or a residual above this share of the data, too little shows.
_LEAST_OBSERVATIONS, _CLEAR = 20, 0.02


@torch.no_grad()
def contradictions(
    system: System,
    answer: Solution,
    activity: float | None,
    source_std: float | None,
    noise_std: float | None,
) -> tuple[str, ...]:
    """A sentence for each given parameter that most items contradict. It reads values."""
    if not any((activity, source_std, noise_std)) or system.observations < _LEAST_OBSERVATIONS:
        return ()
    sources = answer.value.reshape(len(system.x), -1).to(system.x.dtype) / system.source_unit
    count = (sources != 0).sum(1, keepdim=True).to(system.data_unit.dtype)
    left = safe.energy(system.x - system.A.apply(sources)) + system.outside
    freedom, clear = system.observations - count, left < _CLEAR * system.observations
    # Each estimate, the inverse of its squared relative error, and where it can be trusted.
    noise = (left / freedom).sqrt() * system.data_unit, 2 * freedom, left > 1e-9 * freedom
    level = (safe.energy(sources) / count).sqrt() * system.source_unit, 2 * count, clear
    share = count / sources.shape[1], count, clear
    messages = []
    for name, given, factor, (found, precision, trusted) in (
        ("noise_std", noise_std, _NOISE_FACTOR, noise),
        ("source_std", source_std, _SOURCE_FACTOR, level),
        ("activity", activity, _SOURCE_FACTOR, share),
    ):
        if not given:
            continue
        allowed = factor * (_STANDARD_ERRORS * precision.rsqrt()).exp()
        # An answer that has not converged contradicts nothing.
        trusted = trusted & answer.converged.reshape(-1, 1)
        wrong = trusted & ((found > allowed * given) | (found * allowed < given))
        if 2 * int(wrong.sum()) > len(wrong):
            messages.append(
                f"the data contradict {name}={given:g}: the answer shows about "
                f"{float(found[wrong].median()):.2g}, and may be far off; leave {name} out, so "
                "that it is estimated"
            )
    return tuple(messages)
