"""How a solver or front door joins the nuisance suite: a `Subject` in a `subjects_*.py`.

Such a file lists `SUBJECTS`, and may list `NUISANCES`. Every nuisance is applied to every subject
that takes its kind of data.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch


@dataclass(frozen=True)
class Scene:
    """A seeded problem with a known answer.

    Attributes:
        x: The data, which a nuisance spoils.
        truth: What the answer is scored against.
        given: Whatever else the call needs, such as a known matrix.
        scored: The samples or pixels of the answer on which it is scored, as an index.
    """

    x: torch.Tensor
    truth: Any
    given: dict = field(default_factory=dict)
    scored: Any = field(default_factory=lambda: slice(None))

    def but(self, **changes):
        return replace(self, **changes)


@dataclass(frozen=True)
class Nuisance:
    """Something that should not matter.

    Attributes:
        kind: The data that it afflicts, such as "channels".
        spoil: Gives the spoiled `Scene` of a clean one.
        cause: A pattern that a warning or a refusal must match to have named the cause.
    """

    name: str
    kind: str
    spoil: Callable
    cause: str


@dataclass(frozen=True)
class Subject:
    """A solver or front door, on one sort of problem.

    Attributes:
        covers: The public class or function.
        draw: Gives a clean `Scene`; torch's generator has been seeded.
        quality: Solves a `Scene` as a user would, and scores the answer in dB.
        least: The quality that clean data must reach, so that a comparison means something.
        enough: A quality above which the answer is right, whatever clean data reach.
        tells: The nuisances that it cannot repair, for which it may warn or refuse instead.
    """

    name: str
    covers: Any
    kind: str
    draw: Callable
    quality: Callable
    least: float
    enough: float = 60
    tells: tuple[str, ...] = ()
