"""Tasks for `bench.device.workers`. They import no JAX, so that their processes start at once."""

import os
import signal
import time


def crash(line):
    line.send(began=True)
    with line.turn():  # while every other process is stopped
        os.kill(os.getpid(), signal.SIGKILL)


def hang(line):
    with line.turn():
        time.sleep(600)


def fail(line):
    raise ValueError("no memory")


def succeed(line):
    with line.turn():
        line.send(answer=1)


def tick(path, line):
    while not path.with_name("done").exists():
        with path.open("a") as file:
            file.write(".")


def watch(path, line):
    while not path.exists():
        time.sleep(0.01)
    with line.turn():
        time.sleep(0.2)  # a signal takes a moment to arrive
        before = path.stat().st_size
        time.sleep(0.2)
        line.send(ticks=path.stat().st_size - before)
    path.with_name("done").touch()
