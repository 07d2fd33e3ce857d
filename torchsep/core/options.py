"""Reading a module's constructor arguments back from it."""

import functools
import inspect
from typing import Any

from torch import nn

from torchsep.core.schedule import PerLayer

_NOTED = "_torchsep_arguments"


def argument_names(kind: type) -> list[str]:
    """The named arguments of a constructor, and of those to which it passes `**options` on."""
    names: list[str] = []
    for base in kind.__mro__[: kind.__mro__.index(nn.Module)]:
        if "__init__" not in vars(base):
            continue
        parameters = list(inspect.signature(vars(base)["__init__"]).parameters.values())[1:]
        named = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        names += [name for name in named if name not in names]
        if all(p.kind != p.VAR_KEYWORD for p in parameters):
            break
    return names


def constructor_arguments(module: nn.Module) -> dict[str, Any]:
    """Each argument as it is kept in the attribute of its name, or else as it was noted.

    One that is known in neither way is left out.
    """
    noted, arguments = vars(module).get(_NOTED, {}), {}
    for name in argument_names(type(module)):
        if hasattr(module, name):
            kept = getattr(module, name)
            arguments[name] = kept[0] if isinstance(kept, PerLayer) else kept
        # An attribute of another kind was made from the argument, as a parameter from a number.
        if name in noted and not _same_kind(arguments.get(name, ...), noted[name]):
            arguments[name] = noted[name]
    return arguments


def passed_arguments(module: nn.Module) -> list[str] | None:
    """The names of the arguments that a noted module was given, or has a default of its own for."""
    return list(vars(module)[_NOTED]) if _NOTED in vars(module) else None


def note_arguments(kind: type[nn.Module]) -> None:
    """Make each new instance of the class remember its constructor's arguments."""
    construct: Any = kind.__init__
    signature = inspect.signature(construct)

    @functools.wraps(construct)
    def noting(self: nn.Module, *args: Any, **kwargs: Any) -> None:
        construct(self, *args, **kwargs)
        if type(self) is kind:
            bound = signature.bind(self, *args, **kwargs)
            bound.apply_defaults()
            named = {
                name: value
                for name, value in list(bound.arguments.items())[1:]
                if name in argument_names(kind)
            }
            vars(self)[_NOTED] = named | kwargs

    kind.__init__ = noting  # type: ignore[method-assign]


def _same_kind(kept: Any, given: Any) -> bool:
    if isinstance(kept, nn.Module):
        return isinstance(given, nn.Module)
    return isinstance(kept, bool | int | float | str | list | tuple | dict | None)
