"""A separation from start to end: choose it, estimate it, and then apply it."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from torchsep.core.solver import warn_unconverged
from torchsep.signals import listening
from torchsep.signals.applying import apply
from torchsep.signals.choosing import Plan, Request, choose, may_be_room
from torchsep.signals.estimating import Mixture, estimate
from torchsep.signals.recording import Recording, Tally


class Separation(NamedTuple):
    recording: Recording
    plan: Plan
    mixture: Mixture
    tally: Tally

    def blocks(self) -> Iterator[Tensor]:
        return apply(*self)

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
        dependent = (
            "the outputs are still strongly dependent, so the separation probably failed; there "
            "may be more sources than channels, as in a song, or too much reverberation"
        )
        found = [delays] * self.plan.ignores_delays + [dependent] * self.mixture.dependent
        return list(dict.fromkeys([*found, *self.tally.cautions]))


def plan_for(x: Recording, request: Request) -> Plan:
    """The plan, after listening for delays where the request leaves that open."""
    delays = may_be_room(x.shape, request) and listening.differs_by_delays(x, request.rate)
    return choose(x.shape, request, delays)


def estimated(x: Recording, plan: Plan, request: Request) -> Separation:
    tally = Tally()
    return Separation(x, plan, estimate(x, plan, request, tally), tally)
