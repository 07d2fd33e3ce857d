"""A separation from start to end: look at the signals, choose it, estimate it, and apply it."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple

from torch import Tensor

from torchsep.core.precision import full_precision, guard_backward
from torchsep.core.solver import warn_unconverged
from torchsep.signals.applying import apply
from torchsep.signals.choosing import Plan, Request
from torchsep.signals.estimating import Mixture, estimate
from torchsep.signals.looking import Look
from torchsep.signals.meetings.hearing import MASK_NETWORK
from torchsep.signals.meetings.lone_talker import lone_talker_filters
from torchsep.signals.preparing import naming_the_repairs, prepared
from torchsep.signals.recording import Recording, Tally
from torchsep.signals.transforms import STFT


class Separation(NamedTuple):
    """`mixture` is that of the repaired recording, which `look` holds."""

    look: Look
    plan: Plan
    mixture: Mixture
    tally: Tally

    def blocks(self) -> Iterator[Tensor]:
        recording = self.look.recording
        blocks = apply(recording, self.plan, self.mixture, self.tally)
        while True:
            # Not around the yield, where the caller's own code runs.
            with _exactly(recording, self.plan):
                if (block := next(blocks, None)) is None:
                    return
                guard_backward([block])
            yield block

    def warn(self, stacklevel: int) -> None:
        """About whatever went wrong, after `blocks`. `stacklevel` counts from the caller."""
        if self.plan.solver is not None:
            warn_unconverged(self.plan.solver, self.tally.statuses, stacklevel + 1)
        for message in self.warnings():
            warnings.warn(message, stacklevel=stacklevel + 1)

    def warnings(self) -> list[str]:
        delays = (
            "the channels clearly differ by delays, as in a room, but are separated as an "
            "instantaneous mixture; for sound, give the rate and no solver or transform"
        )
        found = [*self.look.notes(), *[delays] * self.plan.ignores_delays, *self.mixture.doubts]
        return list(dict.fromkeys([*found, *self.tally.cautions]))


def estimated(x: Recording, request: Request) -> Separation:
    with full_precision(x.device):
        look, plan, request = prepared(x, request)
    with _exactly(x, plan), naming_the_repairs(look):
        tally, mixture = Tally(), _of_lone_talker(look.recording, plan, request)
        plan = plan if mixture is None else plan._replace(network=MASK_NETWORK)
        mixture = mixture or estimate(look.recording, plan, request, tally)
        guard_backward(part for part in mixture if isinstance(part, Tensor))
    return Separation(look, plan, mixture, tally)


def _of_lone_talker(x: Recording, plan: Plan, request: Request) -> Mixture | None:
    if not plan.room or plan.sources > 1 or request.solver is not None or request.frame:
        return None
    assert isinstance(plan.transform, STFT)
    filters = lone_talker_filters(x, plan.transform, request.rate)
    return None if filters is None else Mixture(None, filters=filters)


def _exactly(x: Recording, plan: Plan) -> AbstractContextManager[None]:
    """Without TF32 and autocast, but for the learned layers of a network."""
    return full_precision(x.device, network=plan.solver is not None and plan.solver.tol == 0)
