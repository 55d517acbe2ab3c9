"""Run tasks in a process each, several at once, but time only one at a time.

A task that asks for its turn has the machine to itself, since the other processes are stopped
meanwhile. So compiling is shared among the cores, and nothing is traced twice.
"""

import contextlib
import dataclasses
import multiprocessing
import os
import signal
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, NamedTuple

_MOST_LARGE = 6  # a process keeps the device memory that it has used, up to several GB
_ASK, _RELEASE = "ask", "release"
OUT_OF_TIME = "out of time"


class Task(NamedTuple):
    function: Callable[["Line"], None]
    is_large: bool = False


class Line(NamedTuple):
    """A task's connection to the process that started it."""

    pipe: Connection

    def send(self, **fields: Any) -> None:
        self.pipe.send(fields)

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        self.pipe.send(_ASK)
        self.pipe.recv()
        try:
            yield
        finally:
            self.pipe.send(_RELEASE)


def last_line(error: Exception) -> str:
    """Log an error, and give a summary of it."""
    traceback.print_exception(error)
    return " ".join(f"{type(error).__name__}: {error}".split())[:160]


def _work(function: Callable[[Line], None], pipe: Connection, log: Path) -> None:
    with log.open("a") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    try:
        function(Line(pipe))
        pipe.send(dict(end=None))
    except Exception as error:
        pipe.send(dict(end=last_line(error)))


@dataclasses.dataclass
class _Worker:
    index: int
    process: Any
    pipe: Connection
    silence: float = 0  # the seconds that it has run since its last message
    is_waiting: bool = False


class _Pool:
    def __init__(self, tasks: Sequence[Task], size: int, log: Path) -> None:
        self.tasks = tasks
        self.size = size
        self.log = log
        self.queue = list(range(len(tasks)))
        self.workers: list[_Worker] = []
        self.holder: _Worker | None = None  # of the turn

    def running(self) -> list[_Worker]:
        return [self.holder] if self.holder else [w for w in self.workers if not w.is_waiting]

    def fill(self) -> None:
        context = multiprocessing.get_context("spawn")
        for index in list(self.queue):
            large = sum(self.tasks[w.index].is_large for w in self.workers)
            if len(self.workers) < self.size and large + self.tasks[index].is_large <= _MOST_LARGE:
                ours, theirs = context.Pipe()
                arguments = self.tasks[index].function, theirs, self.log
                process = context.Process(target=_work, args=arguments)
                process.start()
                theirs.close()
                self.workers.append(_Worker(index, process, ours))
                self.queue.remove(index)

    def _signal_others(self, number: int) -> None:
        for worker in self.workers:
            if worker is not self.holder and worker.process.is_alive():
                os.kill(worker.process.pid, number)

    def grant(self) -> None:
        self.holder = next((w for w in self.workers if w.is_waiting), None)
        if self.holder:
            self._signal_others(signal.SIGSTOP)
            self.holder.is_waiting = False
            with contextlib.suppress(BrokenPipeError):  # reading from it then reports its death
                self.holder.pipe.send(None)

    def release(self) -> None:
        self._signal_others(signal.SIGCONT)
        self.holder = None

    def end(self, worker: _Worker) -> None:
        worker.process.kill()
        worker.process.join()
        worker.pipe.close()
        self.workers.remove(worker)
        if worker is self.holder:
            self.release()

    def hear(self, worker: _Worker) -> dict:
        """Act on one message, and give the fields that it reports."""
        worker.silence = 0
        try:
            message = worker.pipe.recv()
        except (EOFError, ConnectionResetError):
            worker.process.join(1)
            return dict(end=f"crashed with exit status {worker.process.exitcode}")
        worker.is_waiting = message == _ASK
        if message == _RELEASE:
            self.release()
        return message if isinstance(message, dict) else {}


def run(
    tasks: Sequence[Task], seconds: float, size: int, patience: float, log: Path
) -> Iterator[tuple[int, dict]]:
    """Each task's index with the fields that it sends. Its last have `end`: None, or what failed.

    A task has hung if it runs for `patience` seconds without a message.
    """
    pool, deadline = _Pool(tasks, size, log), time.monotonic() + seconds
    try:
        while (pool.queue or pool.workers) and (began := time.monotonic()) < deadline:
            if not pool.holder:
                pool.fill()
                pool.grant()
            running = pool.running()
            ready = wait([w.pipe for w in running], min(deadline - began, 1))
            elapsed = time.monotonic() - began
            for worker in running:
                worker.silence += elapsed
                fields = pool.hear(worker) if worker.pipe in ready else {}
                if worker.silence > patience:
                    fields = dict(end=f"hung for {patience:.0f} s")
                if "end" in fields:
                    pool.end(worker)
                if fields:
                    yield worker.index, fields
        unfinished = [*(w.index for w in pool.workers), *pool.queue]
    finally:
        for worker in list(pool.workers):
            pool.end(worker)
    yield from ((index, dict(end=OUT_OF_TIME)) for index in unfinished)
