"""Running many seeded jobs through joblib, with progress."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, redirect_stderr, redirect_stdout
from typing import Any, TypeVar

from prosgpv._progress import stopping

Result = TypeVar("Result")

# Jobs go to the workers in about so many batches, of at most so many jobs each.
_BATCHES, _LARGEST_BATCH = 16, 10


def run_all(
    work: Callable[[Any], Result],
    jobs: Sequence[Any],
    n_jobs: int | None,
    progress: bool,
    title: str,
) -> list[Result]:
    """Return `work(job)` for each job, in order, on whichever joblib backend is active."""
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend
    from tqdm import tqdm

    size = min(max(len(jobs) // _BATCHES, 1), _LARGEST_BATCH)
    batches = [jobs[start : start + size] for start in range(0, len(jobs), size)]
    streams = get_active_backend()[0].supports_return_generator
    parallel = Parallel(n_jobs, return_as="generator" if streams else "list")
    results: list[Result] = []
    worker = _Worker(work)
    with (
        _standard_streams(),
        _one_thread(),  # for workers that are threads, which share this process's limit
        tqdm(total=len(jobs), desc=title, disable=not progress, file=sys.stderr) as bar,
    ):
        try:
            for batch in parallel(delayed(worker.run)(batch) for batch in batches):
                results += batch
                bar.update(len(batch))
        finally:
            worker.stop()
    return results


class _Worker:
    """Runs batches of jobs. After Ctrl-C joblib ends processes, but leaves threads running."""

    def __init__(self, work: Callable[[Any], Any]):
        self.work, self.stopped = work, False
        self.threads: set[int] = set()
        self.caller = os.getpid(), threading.get_ident()

    def run(self, jobs: Sequence[Any]) -> list[Any]:
        self.threads.add(threading.get_ident())
        try:
            if self.stopped:
                return []
            # With one thread, sums are taken in one order however many workers there are.
            is_limited = self.caller == (os.getpid(), threading.get_ident())
            with nullcontext() if is_limited else _one_thread(), stopping(lambda: self.stopped):
                return [self.work(job) for job in jobs if not self.stopped]
        finally:
            self.threads.discard(threading.get_ident())

    def stop(self) -> None:
        """Stop the other threads, and wait. Python aborts if it exits while one is in glmnet."""
        self.stopped = True
        while self.threads - {threading.get_ident()}:
            time.sleep(0.01)


def _one_thread() -> Any:
    """Limit BLAS and OpenMP to one thread, until the context that is returned ends."""
    from concurrent.futures import ThreadPoolExecutor

    from threadpoolctl import ThreadpoolController

    # The search for their libraries runs in a ctypes callback, which would swallow Ctrl-C. Python
    # raises that in the main thread only, so another thread searches.
    with ThreadPoolExecutor(1) as pool:
        libraries = pool.submit(ThreadpoolController).result()
    return libraries.limit(limits=1)


@contextmanager
def _standard_streams() -> Iterator[None]:
    """Supply a stdout and a stderr where there is no console. tqdm and joblib assume both."""
    with ExitStack() as stack:
        if sys.stdout is None:
            stack.enter_context(redirect_stdout(stack.enter_context(open(os.devnull, "w"))))
        if sys.stderr is None:
            stack.enter_context(redirect_stderr(stack.enter_context(open(os.devnull, "w"))))
        yield
