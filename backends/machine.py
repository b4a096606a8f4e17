"""Turns LLVM IR text into machine code.

Run as a script, it does so in a process of its own. LLVM aborts on a triple or CPU that it cannot serve,
and that must not take the user's program with it.
"""

import json
import re
import subprocess
import sys
from functools import cache
from typing import Any, NamedTuple

import llvmlite.binding as llvm


class Machine(NamedTuple):
    """The arguments of LLVM's TargetMachine."""

    triple: str
    cpu: str
    features: str
    reloc: str
    codemodel: str


class LLVMError(Exception):
    pass


@cache
def _initialize() -> None:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()


def target_machine(machine: Machine) -> Any:
    _initialize()
    options = machine._asdict()
    return llvm.Target.from_triple(options.pop("triple")).create_target_machine(opt=2, **options)


def generate(text: str, machine: Machine, kind: str) -> bytes:
    """`kind` is "object" or "assembly". A context of its own lets LLVM free everything afterwards."""
    with target_machine(machine) as generator, llvm.create_context() as context:  # noqa: SIM117
        with llvm.parse_assembly(text, context) as module:
            module.data_layout = str(generator.target_data)
            module.verify()
            code = (
                generator.emit_object(module)
                if kind == "object"
                else generator.emit_assembly(module).encode()
            )
    return bytes(code)


def generate_apart(text: str, machine: Machine, kind: str) -> bytes:
    """`generate` in a child process. `kind` may also be "layout"."""
    return _in_a_child(text, machine, kind).stdout


def frame_sizes(text: str, machine: Machine) -> dict[str, int]:
    """Of each function that has a frame. LLVM tells them only in warnings on stderr."""
    text = re.sub(r"^(define .* nounwind)", r'\1 "warn-stack-size"="0"', text, flags=re.MULTILINE)
    warned = _in_a_child(text, machine, "object").stderr.decode(errors="replace")
    return {name: int(size) for size, name in re.findall(r"stack frame size \((\d+)\).* '(.*)'", warned)}


def _in_a_child(text: str, machine: Machine, kind: str) -> subprocess.CompletedProcess[bytes]:
    command = [sys.executable, "-P", __file__, json.dumps(machine), kind]
    done = subprocess.run(command, input=text.encode(), capture_output=True, check=False)
    complaints = done.stderr.decode(errors="replace").strip().splitlines()
    if done.returncode or any("not a recognized" in line for line in complaints):
        raise LLVMError(complaints[0].partition(" (ignoring")[0] if complaints else "LLVM crashed")
    return done


def _main() -> None:
    machine, kind = Machine(*json.loads(sys.argv[1])), sys.argv[2]
    try:
        if kind == "layout":
            print(target_machine(machine).target_data)
        else:
            sys.stdout.buffer.write(generate(sys.stdin.read(), machine, kind))
    except RuntimeError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    _main()
