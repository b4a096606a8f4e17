"""How long a search runs, and on how many cores.

Searches advance in short slices and meet after each. Each owns its state, so threads change no result.
"""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Self

from cse_compiler.base.progress import progress

_SLICE = 10_000_000  # steps between two returns to Python
_LEAST_SLICES = 20
_STEPS_PER_SECOND = 250_000_000  # roughly
_SHORTEST_SHARED = 200_000  # a shorter slice is over before a thread has woken


@dataclass(frozen=True)
class Duration:
    steps: int  # for each search
    deadline: float | None  # on the monotonic clock; if there is one, the steps do not count

    @classmethod
    def of(cls, steps: float, seconds: float) -> "Duration":
        return cls(int(steps), time.monotonic() + seconds if seconds else None)

    @property
    def expected_steps(self) -> float:
        if self.deadline is None:
            return self.steps
        return max(0.0, self.deadline - time.monotonic()) * _STEPS_PER_SECOND

    def part(self, share: float) -> "Duration":
        """A share of the steps, or of the time that is left."""
        now = time.monotonic()
        return Duration(int(self.steps * share), self.deadline and now + (self.deadline - now) * share)

    def rest(self, spent: float) -> "Duration":
        return Duration(int(self.steps * (1 - spent)), self.deadline)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Pacer:
    """The threads and the progress bar of one search."""

    def __init__(self, label: str) -> None:
        self._bar, self._cores = progress(label, 100, "%"), usable_cores()
        self._threads, self._has_run = ThreadPoolExecutor(self._cores), False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.shutdown(cancel_futures=True)
        self._bar.close()

    def slices(self, duration: Duration) -> Iterator[tuple[float, int]]:
        """For each slice, how far along the search is, from 0 to 1, and its steps."""
        deadline = duration.deadline
        for done, steps in _counted(duration.steps) if deadline is None else _timed(deadline):
            yield done, steps
            self._bar.update(int(100 * done) - self._bar.n)

    def run(self, jobs: Sequence[Callable[[], None]], steps: int) -> None:
        if not self._has_run:  # numba may have to compile, and Ctrl-C reaches only this thread
            jobs[0]()
            jobs, self._has_run = jobs[1:], True
        if min(len(jobs), self._cores) < 2 or steps < _SHORTEST_SHARED:
            for job in jobs:
                job()
        else:
            for future in [self._threads.submit(job) for job in jobs]:
                future.result()

    def show(self, adders: int) -> None:
        self._bar.set_postfix_str(f"{adders} adders", refresh=False)


def _counted(steps: int) -> Iterator[tuple[float, int]]:
    slices = max(_LEAST_SLICES, steps // _SLICE)
    return ((index / (slices - 1), steps // slices) for index in range(slices))


def _timed(deadline: float) -> Iterator[tuple[float, int]]:
    began = time.monotonic()
    steps = int(min(_SLICE, max(1, (deadline - began) * _STEPS_PER_SECOND / 100)))
    while (now := time.monotonic()) < deadline:
        yield (now - began) / (deadline - began), steps
