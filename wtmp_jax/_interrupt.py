"""Ends a command on Ctrl-C, whatever it is doing. It needs only the standard library, so it can load before JAX.

A `KeyboardInterrupt` will not do: one that is raised in a garbage collector's callback or in a guarded import is
swallowed, and none is raised while the main thread is inside the compiler.
"""

import contextlib
import os
import signal
import socket
import threading
from pathlib import Path

STATUS = 130
unfinished: set[Path] = set()  # temporary files, which an interrupt removes
creating = threading.Lock()  # held while one is made


def exit_on_interrupt() -> None:
    """For the main thread of a process that owns its signals. A job that was started with Ctrl-C ignored stays so."""
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        return
    ends = socket.socketpair()
    ends[0].setblocking(False)
    signal.set_wakeup_fd(ends[0].fileno())
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=_await_interrupt, args=(ends,), daemon=True).start()


def _await_interrupt(ends: tuple[socket.socket, socket.socket]) -> None:
    while ends[1].recv(1)[0] != signal.SIGINT:
        pass
    with creating:
        for path in list(unfinished):
            with contextlib.suppress(OSError):
                path.unlink()
        with contextlib.suppress(OSError):
            os.write(2, b"wtmp: interrupted\n")
        os._exit(STATUS)
