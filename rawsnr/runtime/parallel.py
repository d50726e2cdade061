"""Run independent tasks on threads, on any `Executor`, or on a Dask cluster."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from rawsnr.errors import RawSnrError, require

Outcome = TypeVar("Outcome")
Progress = Callable[[str, int, int], None]  # stage, tasks done, tasks in all

# Without an explicit number of jobs, large tasks get fewer threads so that they fit in this.
MEMORY_BUDGET_BYTES = 1400 * 2**20
_MOST_SUBMITTED = 256

_this_thread = threading.local()


class CancelledError(Exception):
    """The run that this task belongs to has ended."""


def stop_if_cancelled() -> None:
    """Let a long task end early after Ctrl-C or another task's error."""
    cancelled = getattr(_this_thread, "cancelled", None)
    if cancelled is not None and cancelled.is_set():
        raise CancelledError


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def connect(address: str) -> Any:
    """A Dask client for the scheduler at an address."""
    try:
        from distributed import Client
    except ImportError:
        raise RawSnrError(
            "--scheduler needs Dask. Install rawsnr with its 'cluster' extra."
        ) from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RawSnrError(
            f"{address}: no Dask scheduler answered ({error}). Check the address, or leave out "
            "--scheduler to use threads."
        ) from None


@dataclass(frozen=True)
class Workers:
    """Where tasks run, and who hears of their progress."""

    jobs: int | None = None
    executor: Any = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        require(self.jobs is None or self.jobs >= 1, f"--jobs must be 1 or more, not {self.jobs}.")

    def run(
        self, stage: str, tasks: Sequence[Callable[[], Outcome]], bytes_each: int = 1
    ) -> list[Outcome]:
        """The outcome of every task, in order."""
        outcomes: dict[int, Outcome] = {}
        with ExitStack() as stack:
            executor = self._open(stack, bytes_each)
            self.report(stage, 0, len(tasks))
            for index, outcome in _as_completed(executor, tasks):
                outcomes[index] = outcome
                self.report(stage, len(outcomes), len(tasks))
        return [outcomes[index] for index in range(len(tasks))]

    @property
    def threads(self) -> "Workers":
        """As many workers in this process, for small tasks that report no progress."""
        return Workers(self.jobs)

    def threads_each(self, n_tasks: int) -> int:
        """How many threads each of `n_tasks` may use, so that a few tasks leave no core idle."""
        return 1 if self.executor is not None else max(1, (self.jobs or usable_cores()) // n_tasks)

    def _open(self, stack: ExitStack, bytes_each: int) -> Executor:
        # Each task is one thread's work; BLAS threads on top would only compete with them.
        stack.enter_context(threadpool_limits(1))
        if hasattr(self.executor, "get_executor"):
            return self.executor.get_executor(pure=False)
        if self.executor is not None:
            return self.executor
        threads = self.jobs or max(1, min(usable_cores(), MEMORY_BUDGET_BYTES // bytes_each))
        cancelled = threading.Event()
        pool = ThreadPoolExecutor(
            threads, initializer=lambda: setattr(_this_thread, "cancelled", cancelled)
        )
        stack.callback(pool.shutdown, cancel_futures=True)
        stack.callback(cancelled.set)
        return pool

    def report(self, stage: str, done: int, total: int) -> None:
        if self.progress is not None:
            self.progress(stage, done, total)


def _as_completed(
    executor: Executor, tasks: Sequence[Callable[[], Outcome]]
) -> Iterator[tuple[int, Outcome]]:
    waiting = enumerate(tasks)
    running: dict[Future[Outcome], int] = {}
    try:
        while True:
            for index, task in islice(waiting, _MOST_SUBMITTED - len(running)):
                running[executor.submit(task)] = index
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()
