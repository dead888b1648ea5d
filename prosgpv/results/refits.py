"""Repeating a fit on many parts of its data, for `stability()` and `validate()`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from prosgpv._errors import EstimationError, OutcomeError
from prosgpv._messages import warn
from prosgpv._parallel import run_all
from prosgpv.options import read_seed
from prosgpv.record.record import FitRecord

Answer = TypeVar("Answer")


def seeds_for(record: FitRecord, random_state: Any, purpose: int, count: int) -> list[Any]:
    """Return a seed for each draw, so that no answer depends on the number of workers.

    `purpose` keeps the draws apart from others that start from the fit's own seed.
    """
    seed = record.method.seed if random_state is None else read_seed(random_state)
    return [(seed, purpose, k) for k in range(count)]


def refit_all(
    work: Callable[[Any], Answer],
    jobs: Sequence[Any],
    n_jobs: int | None,
    progress: bool,
    noun: str,
) -> list[Answer | None]:
    """Return `work(job)` for each job, or None where the fit failed, and warn of any failures."""
    found = run_all(partial(_attempt, work), jobs, n_jobs, progress, f"{noun.capitalize()}s")
    failures = [why for _, why in found if why is not None]
    if len(failures) == len(found):
        raise ValueError(f"No {noun} could be fitted. The first failure: {failures[0]}")
    if failures:
        warn(
            f"{len(failures)} of {len(found)} {noun}s could not be fitted and are not counted. "
            f"The first failure: {failures[0]}"
        )
    return [answer for answer, _ in found]


def _attempt(work: Callable[[Any], Answer], job: Any) -> tuple[Answer | None, str | None]:
    try:
        return work(job), None
    except OutcomeError as error:
        return None, f"The outcome cannot be used: {error}"
    except EstimationError as error:
        return None, str(error)
