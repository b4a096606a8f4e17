"""Links the harness, runs it natively and in gem5, and reads the statistics."""

import os
import re
import shlex
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from cse_compiler.base.errors import CompileError
from cse_compiler.gem5.experiment import COMPILER_FLAGS


@dataclass(frozen=True)
class Measurement:
    cycles: int
    instructions: int


def link(folder: Path, objects: list[str]) -> bool:
    """Build `harness` and `harness-native`. False if there is no C compiler."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    if not shutil.which(compiler[0]):
        return False
    for program, flags in ("harness", []), ("harness-native", ["-DNATIVE"]):
        done = _run(
            [*compiler, *COMPILER_FLAGS.split(), *flags, "harness.c", *objects, "-o", program], folder
        )
        if done.returncode:
            raise CompileError(
                f"cannot link the harness (set CC to a compiler for x86-64 Linux): {_cause(done.stdout)}"
            )
    return True


def check_natively(folder: Path, methods: list[str]) -> None:
    _require_right(_run([str(folder.resolve() / "harness-native")], folder).stdout, methods, "natively")


def simulate(gem5: Path, folder: Path, methods: list[str]) -> tuple[str, dict[str, Measurement]]:
    """Returns gem5's version, and each method's measurement."""
    (folder / "m5out" / "stats.txt").unlink(missing_ok=True)
    done = _run([str(gem5.resolve()), "--listener-mode=off", "--outdir=m5out", "system.py"], folder)
    log = folder / "gem5.log"
    log.write_text(done.stdout)
    if unimplemented := re.search(r"instruction '\w+' unimplemented", done.stdout):
        raise CompileError(f"gem5 skipped part of the program: {unimplemented[0]}; see {log}")
    if done.returncode and "WRONG" not in done.stdout:
        raise CompileError(f"gem5 failed: {_cause(done.stdout)}; see {log}")
    _require_right(done.stdout, methods, "in gem5")
    measurements = read_stats((folder / "m5out" / "stats.txt").read_text())
    if len(measurements) < len(methods):
        raise CompileError(f"stats.txt has {len(measurements)} regions for {len(methods)} methods")
    version = re.search(r"gem5 version (\S+)", done.stdout)
    return version[1] if version else "unknown", dict(zip(methods, measurements, strict=False))


def read_stats(text: str) -> list[Measurement]:
    """One measurement for each dump in a stats.txt. gem5 adds a last one when the program exits."""
    measurements = []
    for region in text.split("Begin Simulation Statistics")[1:]:
        if "End Simulation Statistics" not in region:
            raise CompileError("stats.txt is cut short")
        # simInsts would not do: it goes on counting across resets.
        names = r"numCycles", r"(?:commitStats0\.numInsts|committedInsts|exec_context\.thread_0\.numInsts)"
        found = [re.search(rf"^system\.cpu\.{name}\s+(\d+)", region, re.MULTILINE) for name in names]
        if not found[0] or not found[1]:
            raise CompileError("stats.txt has no cycle or instruction count for system.cpu")
        measurements.append(Measurement(int(found[0][1]), int(found[1][1])))
    return measurements


def _require_right(output: str, methods: list[str], where: str) -> None:
    if wrong := [method for method in methods if f"ok {method}" not in output.splitlines()]:
        raise CompileError(f"the harness did not confirm y {where} for: {', '.join(wrong)}")


def _run(command: list[str], folder: Path) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command,
            cwd=folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            check=False,
        )
    except OSError as error:
        raise CompileError(f"cannot run {command[0]}: {error.strerror}") from error


def _cause(output: str) -> str:
    lines = output.strip().splitlines() or ["no output"]
    return next(
        (line for line in lines if re.search("fatal|panic|error", line, re.IGNORECASE)), lines[-1]
    ).strip()
