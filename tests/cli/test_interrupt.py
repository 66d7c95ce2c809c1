"""Ctrl-C ends the command, whatever it is doing."""

import os
import signal
import subprocess
import sys

import pytest

# Each stands in for the command, and says when it is ready for the signal.
BUSY = {
    "swallowing every exception": """
def main():
    print(flush=True)
    while True:
        with contextlib.suppress(BaseException):
            time.sleep(1)
""",
    "in a callback of the garbage collector": """
def main():
    gc.callbacks.append(lambda *_: (print(flush=True), time.sleep(60)))
    gc.collect()
    time.sleep(60)
""",
    "writing a file": """
def main():
    with wtmp_jax.io.atomic.replacing("out.npz"):
        print(flush=True)
        time.sleep(60)
""",
}
RUN = """
import contextlib, gc, time, wtmp_jax.cli, wtmp_jax.__main__
{}
wtmp_jax.cli.main = main
wtmp_jax.__main__.script()
"""
IMPORTING = """
import sys, time, wtmp_jax.__main__
sys.addaudithook(lambda event, what: event == "import" and what[0] == "numpy" and (print(flush=True), time.sleep(60)))
wtmp_jax.__main__.script()
"""
PROGRAMS = {name: RUN.format(body) for name, body in BUSY.items()} | {"importing": IMPORTING}


@pytest.mark.parametrize("doing", PROGRAMS)
def test_ctrl_c_gives_status_130_and_one_line_and_leaves_no_file(tmp_path, doing):
    heeding = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # the tests may ignore it
    line, pipe = [sys.executable, "-c", heeding + PROGRAMS[doing]], subprocess.PIPE
    with subprocess.Popen(line, cwd=tmp_path, stdout=pipe, stderr=pipe) as process:
        try:
            process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=50)[1] == b"wtmp: interrupted\n"
        finally:
            process.kill()
    assert process.returncode == 130 and not os.listdir(tmp_path)
