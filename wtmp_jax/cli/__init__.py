"""The `wtmp` command. Nothing here is public but the command itself."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, NoReturn

import jax

from .._interrupt import STATUS
from .._notice import InputError
from ..io import ChannelWarning
from ..io.process import say
from . import benchmark, calibrate, demo, evaluate, inspect, predict, simulate


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="wtmp", description="Predicts the channel of a moving user near a very large antenna array.")
    parser.add_argument("--version", action="version", version=f"wtmp-jax {version('wtmp-jax')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (demo, simulate, inspect, predict, evaluate, benchmark, calibrate):
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    # argparse would take values such as -5e-4, -45,45 or -z,y for flags.
    joined: list[str] = []
    for word in arguments:
        if joined and re.fullmatch(r"--[a-z-]+", joined[-1]) and re.match(r"-([\d.yz]|pol)", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return parser.parse_args(joined or ["--help"])


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"warning: {message}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status: 2 for bad input. A fault of the program raises."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", ChannelWarning)
            warnings.showwarning = _show_warning
            options = _parse(sys.argv[1:] if arguments is None else arguments)
            options.run(options)
            sys.stdout.flush()
    except InputError as error:
        say(f"error: {error}")
        return 2
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        say("error: out of memory; use a shorter history or horizon, or fewer antennas or tones")
        return 2
    except KeyboardInterrupt:
        say("interrupted")
        return STATUS
    except BrokenPipeError:  # the reader of the table, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
