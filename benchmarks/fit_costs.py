"""Fits the host's constants in backends/costs.py: times the microkernels, then least squares."""

import argparse
import re
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np
import scipy.optimize

from benchmarks import common
from benchmarks.common import geometric_mean, random_matrix, symmetric
from benchmarks.microkernels import rivals, timed_calls
from cse_compiler.backends.costs import Costs
from cse_compiler.backends.targets import find_target
from cse_compiler.base.files import write_atomically
from cse_compiler.base.timing import time_in_turn
from cse_compiler.compiler.options import Options
from cse_compiler.compiler.pipeline import Prepared

_NOT_OF_A_HOST = ("scalar_", "compact_", "neon_", "packed_", "gaps_", "encoded_", "mixed_", "network_")
_WORTH_TIMING = 4  # microkernels that are estimated further behind cannot change the choice
_PULL = 0.3  # towards the present value, so that a constant which no case tells of stays


class Case(NamedTuple):
    prepared: Prepared
    seconds: dict  # by microkernel

    def cycles(self, costs):
        return rivals(self.prepared.with_job(costs=costs))

    def regret(self, costs):
        """The time of the microkernel that these costs pick, over that of the fastest."""
        return self.seconds[min(self.seconds, key=self.cycles(costs).get)] / min(self.seconds.values())


def random_case(random):
    rows, columns = np.exp(random.uniform(np.log(12), np.log(700), 2)).astype(int)
    density, levels = random.choice([0.02, 0.1, 0.3, 0.6, 0.9]), random.choice([2, 2, 4, 16, 254])
    options = Options(
        target=find_target(random.choice(["host", "host", "x86-64-v3"]).item()),
        dtype=random.choice(["float32", "float32", "float64", "int8", "int16"]).item(),
        batch=random.choice([1, 1, 8, 64]).item(),
    )
    if options.target.missing_here():
        options = replace(options, target=find_target("host"))
    prepared = Prepared.of(random_matrix(rows, columns, density, symmetric(levels)), options)
    return Case(prepared, time_in_turn(timed_calls(prepared, _WORTH_TIMING), rounds=5, burst=0.001))


def fit(cases):
    """The clock rate and the Python call are fitted too, since the models leave them out."""
    start = {name: value for name, value in asdict(Costs()).items() if not name.startswith(_NOT_OF_A_HOST)}

    def costs_of(logs):
        return Costs(
            **{
                name: float(f"{start[name] * np.exp(log):.3g}")
                for name, log in zip(start, logs[2:], strict=True)
            }
        )

    def errors(logs):
        costs = Costs(**dict(zip(start, np.exp(logs[2:]) * list(start.values()), strict=True)))
        cycle, call = np.exp(logs[:2]) * [0.3e-9, 300e-9]
        misses = [
            np.log((cycles * cycle + call) / case.seconds[name])
            for case in cases
            for name, cycles in sorted(case.cycles(costs).items())
            if name in case.seconds
        ]
        return np.concatenate([misses, _PULL * logs[2:]])

    return costs_of(scipy.optimize.least_squares(errors, np.zeros(len(start) + 2), max_nfev=6).x)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=120)
    parser.add_argument("--write", action="store_true", help="update backends/costs.py")
    options, random = parser.parse_args(), np.random.default_rng(0)
    cases = [random_case(random) for _ in range(options.cases)]
    held_out, fitted = cases[::3], fit([case for number, case in enumerate(cases) if number % 3])
    path = common.ROOT / "backends" / "costs.py"
    text = path.read_text()
    for name, value in asdict(fitted).items():
        print(f"{name:<32}{getattr(Costs(), name):>8g}{value:>8g}")
        text = re.sub(rf"(?m)^(    {name}: float = )\S+", rf"\g<1>{value:g}", text)
    for label, costs in ("present", Costs()), ("fitted", fitted):
        regrets = [case.regret(costs) for case in held_out]
        mean, worst = geometric_mean(regrets), max(regrets)
        print(f"{label}: on held-out cases `auto` takes {mean:.3f}× the fastest, at worst {worst:.2f}×")
    if options.write:
        write_atomically(path, text)


if __name__ == "__main__":
    main()
