"""Timing on a noisy machine."""

import itertools
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

TimedCall = tuple[Callable[[Any], object], object]  # a function and its argument


def time_in_turn(calls: Mapping[str, TimedCall], rounds: int = 9, burst: float = 0.004) -> dict[str, float]:
    """Median seconds a call. The contestants take turns, so that a slow moment hits them all."""
    repeats = {}
    for name, call in calls.items():
        _seconds(call, 1)
        repeats[name] = max(1, int(burst / max(_seconds(call, 2), 1e-7)))
    samples: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            # Bring its data back into cache. A last level that resists streaming takes about five calls.
            _seconds(call, min(5, 4 * repeats[name]))
            samples[name].append(_seconds(call, repeats[name]))
    return {name: statistics.median(times) for name, times in samples.items()}


def _seconds(call: TimedCall, repeats: int) -> float:
    function, argument = call
    began = time.perf_counter()
    for _ in itertools.repeat(None, repeats):
        function(argument)
    return (time.perf_counter() - began) / repeats
