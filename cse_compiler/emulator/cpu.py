"""One emulated core, with guarded memory and a trace of what it runs."""

from array import array
from typing import Any

import numpy as np
import unicorn
from unicorn import arm_const, riscv_const

from cse_compiler.backends.cores import Core
from cse_compiler.backends.objects.needs import FPU, UNALIGNED_ACCESS
from cse_compiler.base.errors import CompileError
from cse_compiler.emulator.cores import arm_model
from cse_compiler.emulator.cycles import decoded, thumb_needs_alignment
from cse_compiler.emulator.loader import Region
from cse_compiler.emulator.trace import BasicBlock, Trace

_PAGE, _RETURN = 0x1000, 0x1000
_MOST_BLOCKS = 100_000_000
_ANY_ACCESS = unicorn.UC_HOOK_MEM_READ | unicorn.UC_HOOK_MEM_WRITE
_STATUS, _IT_BITS = arm_const.UC_ARM_REG_CPSR, 0x0600FC00
_RISCV_FPU_ON = 0x2000  # in mstatus


class Cpu:
    def __init__(self, core: Core, regions: list[Region], checks_alignment: bool) -> None:
        self.core, self.regions, self.is_arm = core, regions, core.is_arm
        self.argument_registers = 4 if core.is_arm else 6 if core.is_rve else 8
        self.needs: set[str] = set()
        self._stray = ""
        self._path, self._reads = array("i"), array("i")
        if self.is_arm:
            self.cpu = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
            self.cpu.ctl_set_cpu_model(arm_model(core))
        else:
            self.cpu = unicorn.Uc(unicorn.UC_ARCH_RISCV, unicorn.UC_MODE_RISCV32)
            self.cpu.reg_write(self._register("MSTATUS"), _RISCV_FPU_ON * core.has_fpu)
        self._map()
        self.cpu.hook_add(unicorn.UC_HOOK_MEM_INVALID, self._refuse)
        if checks_alignment:
            self.cpu.hook_add(_ANY_ACCESS, self._check_alignment)

    def read(self, region: Region) -> bytearray:
        return bytearray(self.cpu.mem_read(region.start, len(region.content)))

    def trace_reads(self, region: Region) -> None:
        self.cpu.hook_add(unicorn.UC_HOOK_MEM_READ, self._note_read, begin=region.start, end=region.end - 1)

    def call(self, entry: int, arguments: list[int], stack_top: int) -> Trace:
        """Arguments that find no register are written from `stack_top` on."""
        passed = [f"{'R' if self.is_arm else 'A'}{number}" for number in range(self.argument_registers)]
        self.cpu.mem_write(stack_top, np.array(arguments[len(passed) :], "<u4").tobytes())
        saved = [f"R{number}" for number in range(4, 12)] if self.is_arm else ["S0", "S1", "GP", "TP"]
        kept = {name: 0xDEAD0000 + number for number, name in enumerate(saved)} | {"SP": stack_top}
        link = {"LR": _RETURN | 1} if self.is_arm else {"RA": _RETURN}
        for name, value in (dict(zip(passed, arguments, strict=False)) | kept | link).items():
            self.cpu.reg_write(self._register(name), value)
        ran = self._run(entry)
        if lost := [name for name, value in kept.items() if self.cpu.reg_read(self._register(name)) != value]:
            raise CompileError(f"the emulated function did not restore {', '.join(lost).lower()}")
        blocks = [BasicBlock(*one, decoded(self.cpu.mem_read(*one), self.is_arm)) for one in ran]
        if any(one.uses_fpu for block in blocks for one in block.instructions):
            self.needs.add(FPU)
        return Trace(blocks, np.array(self._path), np.array(self._reads, np.int32).reshape(-1, 3))

    def _run(self, entry: int) -> list[tuple[int, int]]:
        """The start and the size of each block that ran. The path has their numbers."""
        numbers: dict[tuple[int, int], int] = {}
        path = self._path

        def enter(cpu: Any, start: int, size: int, _: None) -> None:
            if start != _RETURN:
                path.append(numbers.setdefault((start, size), len(numbers)))
            if len(path) > _MOST_BLOCKS:
                raise CompileError("the emulated function does not end")

        self.cpu.hook_add(unicorn.UC_HOOK_BLOCK, enter)
        try:
            self.cpu.emu_start(entry, _RETURN)
        except unicorn.UcError as error:
            fault = f"the emulated core faulted at {self._pc():#x}: {error}"
            raise CompileError(self._stray or fault) from error
        return list(numbers)

    def _note_read(self, cpu: Any, access: int, address: int, *_: object) -> None:
        self._forget_it_state()
        self._reads.extend((len(self._path) - 1, self._pc(), address))

    def _register(self, name: str) -> int:
        names, prefix = (arm_const, "UC_ARM_REG_") if self.is_arm else (riscv_const, "UC_RISCV_REG_")
        return int(getattr(names, prefix + name))

    def _pc(self) -> int:
        return int(self.cpu.reg_read(self._register("PC")))

    def _map(self) -> None:
        """Pages guard most of memory. Hooks watch the rest of each region's first and last page."""
        self.cpu.mem_map(_RETURN, _PAGE, unicorn.UC_PROT_EXEC | unicorn.UC_PROT_READ)
        mapped = 0
        for region in sorted(self.regions, key=lambda region: region.start):
            first, last = max(mapped, region.start & -_PAGE), -(-region.end & -_PAGE)
            if first < last:
                rights = unicorn.UC_PROT_WRITE if region.writable else unicorn.UC_PROT_EXEC
                self.cpu.mem_map(first, last - first, unicorn.UC_PROT_READ | rights)
            self.cpu.mem_write(region.start, bytes(region.content))
            for begin, end in (first, region.start), (region.end - 3, last):
                if begin < end:
                    self.cpu.hook_add(_ANY_ACCESS, self._check_bounds, begin=begin, end=end - 1)
            mapped = last

    def _check_bounds(self, cpu: Any, access: int, address: int, size: int, *_: object) -> None:
        self._forget_it_state()
        if not any(region.start <= address <= region.end - size for region in self.regions):
            self._refuse(cpu, access, address, size)

    def _check_alignment(self, cpu: Any, access: int, address: int, size: int, *_: object) -> None:
        self._forget_it_state()
        if address % min(size, 4):
            self.needs.add(UNALIGNED_ACCESS)
            faults_anyway = self.is_arm and thumb_needs_alignment(cpu.mem_read(self._pc(), 2))
            if faults_anyway or not self.core.loads_unaligned:
                self._refuse(cpu, access, address, size, kind="an unaligned")

    def _forget_it_state(self) -> None:
        """A memory hook in an IT block leaves its state in the CPU, where the next block would obey it."""
        if self.is_arm and not self.core.is_thumb1 and (status := self.cpu.reg_read(_STATUS)) & _IT_BITS:
            self.cpu.reg_write(_STATUS, status & ~_IT_BITS)

    def _refuse(
        self, cpu: Any, access: int, address: int, size: int, *_: object, kind: str = "a stray"
    ) -> None:
        near = min(self.regions, key=lambda region: max(region.start - address, address - region.end))
        self._stray = (  # kept, because unicorn's own error wins over one from a hook
            f"the emulated function made {kind} access of {size} bytes at offset {address - near.start} of "
            f"{near.name}, which has {len(near.content)} bytes"
        )
        raise CompileError(self._stray)
