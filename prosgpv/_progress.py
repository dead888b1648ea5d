"""A line that says what a fit is doing, once it has run for a few seconds."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

DELAY = 3.0


class _Watch:
    """Shows the latest step from a thread of its own, since one step can take long."""

    def __init__(self) -> None:
        self.start, self.step = time.monotonic(), ""
        self.thread: threading.Thread | None = None
        self.done: threading.Event | None = None

    def begin(self) -> None:
        self.done = threading.Event()
        thread = threading.Thread(target=self._show, args=[self.done], daemon=True)
        thread.start()
        self.thread = thread  # only now can it be joined, should Ctrl-C come in between

    def end(self) -> None:
        if self.done:
            self.done.set()
        if self.thread:
            self.thread.join()

    def _show(self, done: threading.Event) -> None:
        if done.wait(self.start + DELAY - time.monotonic()):
            return
        from tqdm import tqdm

        with tqdm(file=sys.stderr, bar_format="{desc}", leave=False) as line:
            while True:
                seconds = time.monotonic() - self.start
                line.set_description_str(f"prosgpv, {seconds:.0f} s: {self.step}")
                if done.wait(0.5):
                    return


_WATCH: ContextVar[_Watch | None] = ContextVar("progress", default=None)
_STOP: ContextVar[Callable[[], bool] | None] = ContextVar("stop", default=None)


@contextmanager
def watching(wanted: bool) -> Iterator[None]:
    """Show the steps that `report` is told of inside this block, if they take long."""
    # A program without a console, as under pythonw.exe, has no stderr.
    watch = _Watch() if wanted and sys.stderr is not None else None
    token = _WATCH.set(watch)
    try:
        yield
    finally:
        _WATCH.reset(token)
        if watch:
            watch.end()


@contextmanager
def stopping(wanted: Callable[[], bool]) -> Iterator[None]:
    """Interrupt the work inside this block at its next `report`, once `wanted()` is true.

    Ctrl-C reaches only the main thread, so this is how it is passed on to another.
    """
    token = _STOP.set(wanted)
    try:
        yield
    finally:
        _STOP.reset(token)


def report(step: str, long: bool = False) -> None:
    """Record the current step for the progress line.

    Starting the line's thread would slow a small fit, so it waits for a step that is expected to be
    `long`, or until the fit has run for a tenth of a second.
    """
    if (wanted := _STOP.get()) and wanted():
        raise KeyboardInterrupt
    if (watch := _WATCH.get()) is not None:
        watch.step = step
        if watch.thread is None and (long or time.monotonic() - watch.start > DELAY / 30):
            watch.begin()
