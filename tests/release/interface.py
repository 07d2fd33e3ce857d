"""The names, arguments and flags that a release shows to its users."""

import contextlib
import dataclasses
import inspect
import io
import re
from functools import reduce

import torchsep as ts
from torchsep.cli import main

COMMANDS = ("", "demo", "separate", "fit", "validate", "test", "export")
# Methods that users call on every class that has them, wherever it inherits them from.
METHODS = (
    *("solve", "forward", "unroll", "layer_values", "adjoint", "from_solver", "draw"),
    *("fit", "fit_transform", "transform", "inverse_transform", "update", "compute"),
)


def public_object(name):
    return reduce(getattr, name.split("."), ts)


def parameters(function):
    """Each argument's name, kind and default, as text."""
    return [
        [p.name, p.kind.name, repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def attributes(kind):
    """A class's fields and other public attributes."""
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return sorted(name for name in {*fields, *dir(kind)} if not name.startswith("_"))


def public_names(root):
    """Each name, with the members that the reference lists for it, if it chooses among them."""
    reference = (root / "docs/api.md").read_text("utf-8")
    names = {}
    for name, options in re.findall(r"::: torchsep\.(\S+)((?:\n    .*)*)", reference):
        chosen = re.search(r"\bmembers: \[(.*?)\]", options, re.DOTALL)
        names[name] = re.findall(r"\w+", chosen[1]) if chosen else None
    for package in ("extend", "priors", "operators", "metrics", "training"):
        names = {f"{package}.{name}": None for name in getattr(ts, package).__all__} | names
    return {k: v for k, v in sorted(names.items()) if not inspect.ismodule(public_object(k))}


def is_ours(member):
    return inspect.isroutine(member) and (member.__module__ or "").startswith("torchsep")


def signatures(root):
    names = []
    for name, members in public_names(root).items():
        thing = public_object(name)
        if not callable(thing) or name.endswith(("Status", "ConvergenceWarning")):
            continue
        # Solvers make these, and users only read their fields.
        if not re.search(r"\wSolution$|\.(System|Layer|LinearMap)$", name):
            names.append(name)
        if inspect.isclass(thing):
            documented = [
                key
                for key, member in vars(thing).items()
                if not key.startswith("_") and is_ours(member) and member.__doc__
            ]
            shown = sorted({*METHODS, *(members or documented)})
            names += [f"{name}.{key}" for key in shown if is_ours(getattr(thing, key, None))]
    return {name: parameters(public_object(name)) for name in names}


def fields(root):
    names = [n for n in public_names(root) if n.endswith(("Solution", ".System"))]
    return {name: sorted({*attributes(public_object(name))} - {*dir(tuple)}) for name in names}


def codes():
    return {"extend.RUNNING": int(ts.extend.RUNNING)} | {
        f"Status.{status.name}": int(status) for status in ts.Status
    }


def imports(root):
    """Each import from torchsep in the manual and the examples, and the line that makes it."""
    pages = [root / "README.md", *root.glob("docs/*.md"), *root.glob("examples/*.py")]
    text = "\n".join(page.read_text("utf-8") for page in pages)
    found = {
        f"{module}.{name}": f"from {module} import {name}"
        for module, names in re.findall(r"from (torchsep[\w.]*) import (\([^)]*\)|[\w, ]+)", text)
        for name in re.findall(r"\w+", re.sub(r" as \w+", "", names))
    }
    for name in public_names(root):
        module, _, last = f"torchsep.{name}".rpartition(".")
        found[f"{module}.{last}"] = f"from {module} import {last}"
    return dict(sorted(found.items()))


def printed(*arguments):
    """What a command prints, if it succeeds."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
    assert not code, arguments
    return output.getvalue()


def flags(command):
    """The flags in a command's help, less those that Lightning's version decides."""
    lines = re.findall(r"^  (-.*?)(?:  |$)", printed(*command.split(), "--help"), re.MULTILINE)
    found = set(re.findall(r"--[\w.-]+", " ".join(lines)))
    return sorted(f for f in found if not f.startswith(("--trainer.", "--weights_only")))
