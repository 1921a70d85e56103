"""Runs one function on many tasks: here, on this machine's cores, or on an executor that the user gives.

The workers are new processes, as on Windows, each with one BLAS thread. They are started as `python -m`, so the user's
own script is never run again in them and needs no guard. A pool from `concurrent.futures` is lost whole when one of its
processes dies; here each process has a thread that looks after it, and only its own task is lost.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from contextlib import closing, suppress
from typing import Any, TypeAlias

# A task's place, and its result or else the exception that says why it was lost.
Outcome: TypeAlias = tuple[int, Any]
# A worker takes about a second to start, so more cores pay only if so many seconds of work are left.
_WORTH_STARTING = 3.0
_ONE_THREAD = dict.fromkeys(
    ["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)


class WorkerDied(Exception):
    """A process ended before it had answered."""


def outcomes(
    work: Callable[[Any], Any], tasks: Sequence[Any], workers: int | None, executor: Executor | None
) -> Iterator[Outcome]:
    """In the order in which they finish. With no number of `workers`, the first tasks are timed to see if more would
    pay."""
    if executor is not None:
        yield from _on_executor(work, tasks, executor)
        return
    for place, task in enumerate(tasks):
        started = time.perf_counter()
        if workers is not None and workers > 1:
            yield from _on_processes(work, tasks, range(place, len(tasks)), workers - 1, shares_work=True)
            return
        yield place, work(task)
        # The first task also pays for imports.
        if workers is None and place and (time.perf_counter() - started) * (len(tasks) - place - 1) > _WORTH_STARTING:
            workers = cores()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _on_executor(work: Callable[[Any], Any], tasks: Sequence[Any], executor: Executor) -> Iterator[Outcome]:
    """If the whole executor breaks, what it had not finished is run here, each task in a process that can die alone."""
    futures, left = {}, set(range(len(tasks)))
    with suppress(BrokenExecutor):
        for place, task in enumerate(tasks):
            futures[executor.submit(work, task)] = place
    try:
        while futures:
            for place, outcome in _finished(futures, None):
                if not isinstance(outcome, BrokenExecutor):
                    left.remove(place)
                    yield place, outcome
    finally:
        for future in futures:
            future.cancel()
    if left:
        yield from _on_processes(work, tasks, sorted(left), cores(), shares_work=False)


def _finished(futures: dict[Future[Any], int], timeout: float | None) -> Iterator[Outcome]:
    """Takes those that are done out of `futures`."""
    for future in wait(futures, timeout, FIRST_COMPLETED).done:
        outcome = WorkerDied("it was cancelled") if future.cancelled() else future.exception() or future.result()
        yield futures.pop(future), outcome


def _on_processes(
    work: Callable[[Any], Any], tasks: Sequence[Any], places: Sequence[int], count: int, shares_work: bool
) -> Iterator[Outcome]:
    """If this process `shares_work`, it takes tasks from the end of the queue while the workers take them from the
    front."""
    with ThreadPoolExecutor(count) as threads, closing(_Workers()) as workers:
        futures = {threads.submit(workers.run, work, tasks[place]): place for place in places}
        try:
            while futures:
                last = next(reversed(futures))
                if takes_last := shares_work and last.cancel():
                    place = futures.pop(last)
                    yield place, work(tasks[place])
                yield from _finished(futures, 0 if takes_last else None)
        finally:
            threads.shutdown(wait=False, cancel_futures=True)


class _Workers:
    """A process for each thread that asks for one."""

    def __init__(self) -> None:
        self._of_thread: dict[int, subprocess.Popen[bytes]] = {}
        self._lock, self._is_closed = threading.Lock(), False

    def run(self, work: Callable[[Any], Any], task: Any) -> Any:
        message, thread = pickle.dumps((work, task)), threading.get_ident()
        with self._lock:
            if self._is_closed:
                raise WorkerDied("the work was interrupted")
            process = self._of_thread[thread] = self._of_thread.get(thread) or _started()
        assert process.stdin is not None and process.stdout is not None
        try:
            process.stdin.write(message)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            with self._lock:
                _end(self._of_thread.pop(thread, process))
            raise WorkerDied(f"its process ended with status {process.returncode}") from None

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            for process in self._of_thread.values():
                _end(process)


def _started() -> "subprocess.Popen[bytes]":
    environment = os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    command = [sys.executable, "-P", "-m", __name__]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)


def _end(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    process.wait()
    for pipe in filter(None, (process.stdin, process.stdout)):
        with suppress(OSError):
            pipe.close()


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Whatever a library prints must not be taken for an answer.
    answers = os.dup(sys.stdout.fileno())
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    with suppress(EOFError, BrokenPipeError), open(answers, "wb") as pipe:
        while True:
            work, task = pickle.load(sys.stdin.buffer)
            pickle.dump(work(task), pipe)
            pipe.flush()


if __name__ == "__main__":
    _serve()
