"""Worker processes, so that a solver which hangs or crashes costs one result and not the run."""

import multiprocessing
import os
import queue
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

# JAX keeps compiled code mapped, and a process may hold only so many mappings.
_TASKS_PER_PROCESS = 30


class CallFailed(Exception):
    """A call in a worker raised, crashed or ran out of time."""


class Worker:
    """A process that starts when first needed, and again after it has been stopped."""

    def __init__(self) -> None:
        self._process: Any = None
        self.tasks_done = 0

    def call(self, function: Callable[..., R], *args: Any, timeout: float) -> R:
        """Run a module-level function in the process. Its caches last from call to call.

        Raises:
            CallFailed: If it raises, crashes or takes more than `timeout` seconds.
        """
        if self._process is None:
            # JAX's threads do not survive a fork.
            context = multiprocessing.get_context("spawn")
            self._pipe, far_end = context.Pipe()
            self._process = context.Process(target=_serve, args=(far_end,), daemon=True)
            self._process.start()
            far_end.close()
        try:
            self._pipe.send((function, args))
            if not self._pipe.poll(timeout):
                self.stop()
                raise CallFailed(f"over {timeout:g} s")
            error, output = self._pipe.recv()
        except (EOFError, ConnectionError):
            self.stop()
            raise CallFailed("crashed") from None
        if error:
            raise CallFailed(error)
        return output

    def stop(self) -> None:
        """End the process."""
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._process = None


def map_tasks(task: Callable[[Worker, T], R], items: Iterable[T], jobs: int) -> Iterator[R]:
    """Yield ``task(worker, item)`` for each item in order, with `jobs` workers busy at once."""
    # Idle BLAS threads spin, and would take the cores of the other workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    workers = [Worker() for _ in range(jobs)]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def run(item: T) -> R:
        worker = idle.get()
        try:
            return task(worker, item)
        finally:
            worker.tasks_done += 1
            if worker.tasks_done % _TASKS_PER_PROCESS == 0:
                worker.stop()
            idle.put(worker)

    try:
        with ThreadPoolExecutor(jobs) as threads:
            yield from threads.map(run, items)
    finally:
        for worker in workers:
            worker.stop()


def _serve(pipe: Connection) -> None:
    warnings.simplefilter("ignore")  # Overflow in a trial step is routine on these problems.
    while True:
        try:
            function, args = pipe.recv()
        except EOFError:
            return
        try:
            pipe.send((None, function(*args)))
        except Exception as error:
            first_line = str(error).strip().partition("\n")[0]
            pipe.send((f"{type(error).__name__}: {first_line[:120]}", None))
