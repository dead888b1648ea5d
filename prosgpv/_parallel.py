"""Running many seeded jobs through joblib, with progress."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

Result = TypeVar("Result")

_BATCH = 10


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

    batches = [jobs[start : start + _BATCH] for start in range(0, len(jobs), _BATCH)]
    streams = get_active_backend()[0].supports_return_generator
    parallel = Parallel(n_jobs, return_as="generator" if streams else "list")
    results: list[Result] = []
    with tqdm(total=len(jobs), desc=title, disable=not progress, file=sys.stderr) as bar:
        for batch in parallel(delayed(_run_batch)(work, batch) for batch in batches):
            results += batch
            bar.update(len(batch))
    return results


def _run_batch(work: Callable[[Any], Result], jobs: Sequence[Any]) -> list[Result]:
    from threadpoolctl import threadpool_limits

    # With one thread, sums are taken in one order however many workers there are.
    with threadpool_limits(1):
        return [work(job) for job in jobs]
