"""The `torchsep` command. Each subcommand imports torch only once its arguments are parsed."""

import argparse
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any

from torchsep.core import VERSION

# Each command's module, and its line of help.
_COMMANDS = {
    "demo": ("demo", "recover, train and separate on built-in data, and save a figure"),
    "separate": ("separate", "separate the sources in sound files, images, arrays or tables"),
    "check": ("check", "test every solver and network on this machine, as on its GPU"),
    "enhance": ("enhance", "give each talker of a meeting, without echoes and noise"),
    "restore": ("restore", "remove the noise and the blur from an image or a stack"),
    "fit": ("train", "train an unrolled solver from a YAML config"),
    "validate": ("train", "evaluate a solver on a config's validation set"),
    "test": ("train", "evaluate a solver on a config's test set"),
    "export": ("export", "write a training checkpoint's solver as a weights file"),
}
_SUBJECT = ContextVar("subject", default="")


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> Any:
        self.exit(2, f"{self.prog}: error: {message}\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. An error is one line, or a traceback if TORCHSEP_DEBUG is set."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    parser = Parser(prog="torchsep", description="Source separation and sparse recovery.")
    parser.add_argument("--version", action="version", version=VERSION)
    parser.add_argument(
        "--import",
        metavar="MODULE",
        help="import a Python module that registers solvers or priors of your own; repeatable, "
        "and allowed after any command",
    )

    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (_, summary) in _COMMANDS.items():
        commands.add_parser(name, help=summary)
    modules, arguments = _split_imports(arguments)
    command = parser.parse_args(arguments[:1]).command

    _keep_freed_memory()
    # An exception, unlike the default action, removes the files that are still being written.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            for module in modules:
                _import(module)
            import_module(f"torchsep.cli.{_COMMANDS[command][0]}").run(command, arguments[1:])
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except Exception as error:
        if os.environ.get("TORCHSEP_DEBUG"):
            raise
        say_error(error)
        return 1
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0


def _keep_freed_memory() -> None:
    """Stop glibc from returning every temporary to the system, whose page faults halve the speed.

    It keeps twice the largest block that it has seen freed, up to a block of 32 MB. This one is
    never touched, so it costs no memory itself.
    """
    bytes(31 * 2**20)


def _split_imports(arguments: list[str]) -> tuple[list[str], list[str]]:
    parser = Parser(prog="torchsep", add_help=False, allow_abbrev=False)
    parser.add_argument("--import", dest="modules", action="append", default=[])
    options, rest = parser.parse_known_args(arguments)
    return options.modules, rest


def _import(module: str) -> None:
    """As `python -c "import MODULE"` does, which looks in the current folder too."""
    sys.path.insert(0, os.getcwd())
    try:
        import_module(module.removesuffix(".py"))
    finally:
        sys.path.remove(os.getcwd())


def say(message: str) -> None:
    """One line on the standard error stream."""
    words = f"{_SUBJECT.get()} {message}".split()
    line = "".join(c if c.isprintable() else "?" for c in " ".join(words))
    sys.stderr.write(f"torchsep: {line}\n")  # in one piece, beside other processes' lines


def say_error(error: Exception) -> None:
    say(f"error: {str(error) or type(error).__name__}")


@contextmanager
def about(name: str) -> Iterator[None]:
    """Begin every line that is said with the name of a file."""
    token = _SUBJECT.set(f"{name}:")
    try:
        yield
    finally:
        _SUBJECT.reset(token)


def check_unused(path: str | os.PathLike[str], force: bool) -> None:
    if os.path.lexists(path) and not force:
        raise FileExistsError(f"{path} exists; add --force to replace it")
