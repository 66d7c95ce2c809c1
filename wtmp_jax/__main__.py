"""The entry point of the `wtmp` command, and of `python -m wtmp_jax`."""

import os
import sys

from ._interrupt import exit_on_interrupt


def script() -> None:
    exit_on_interrupt()  # first, because the imports below take seconds

    from ._cores import MOST_THREADS, cores, make_room
    from .cli import main

    make_room(min(cores(), MOST_THREADS))
    status = main()
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)  # every file is closed by now, and JAX would take half a second to shut down


if __name__ == "__main__":
    script()
