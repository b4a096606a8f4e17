"""One emulated core, with guarded memory and a count of the blocks that it runs."""

from collections import Counter
from typing import Any

import unicorn
from unicorn import arm_const, riscv_const

from cse_compiler.backends.cores import Core
from cse_compiler.backends.objects.needs import FPU, UNALIGNED_ACCESS
from cse_compiler.base.errors import CompileError
from cse_compiler.emulator.cores import arm_model
from cse_compiler.emulator.cycles import TAKEN_BRANCH, decoded, thumb_needs_alignment
from cse_compiler.emulator.loader import Region

_PAGE, _RETURN = 0x1000, 0x1000
_MOST_BLOCKS = 200_000_000
_ANY_ACCESS = unicorn.UC_HOOK_MEM_READ | unicorn.UC_HOOK_MEM_WRITE
_STATUS, _IT_BITS = arm_const.UC_ARM_REG_CPSR, 0x0600FC00
_RISCV_FPU_ON = 0x2000  # in mstatus


class Cpu:
    def __init__(self, core: Core, regions: list[Region], checks_alignment: bool) -> None:
        self.core, self.regions, self.is_arm = core, regions, core.is_arm
        self.needs: set[str] = set()
        self._stray = ""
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

    def call(self, entry: int, arguments: list[int], stack_top: int) -> tuple[int, int]:
        """The instructions and the modelled cycles of one call."""
        passed = ["R0", "R1", "R2", "R3"] if self.is_arm else ["A0", "A1", "A2", "A3"]
        saved = [f"R{number}" for number in range(4, 12)] if self.is_arm else ["S0", "S1", "GP", "TP"]
        kept = {name: 0xDEAD0000 + number for number, name in enumerate(saved)} | {"SP": stack_top}
        link = {"LR": _RETURN | 1} if self.is_arm else {"RA": _RETURN}
        for name, value in (dict(zip(passed, arguments, strict=False)) | kept | link).items():
            self.cpu.reg_write(self._register(name), value)
        blocks, jumps = self._run(entry)
        if lost := [name for name, value in kept.items() if self.cpu.reg_read(self._register(name)) != value]:
            raise CompileError(f"the emulated function did not restore {', '.join(lost).lower()}")
        instructions, cycles = 0, TAKEN_BRANCH * jumps
        for (start, size), count in blocks.items():
            block = decoded(self.cpu.mem_read(start, size), self.is_arm)
            instructions += count * len(block)
            cycles += count * sum(one.cycles for one in block)
            if any(one.uses_fpu for one in block):
                self.needs.add(FPU)
        return instructions, cycles

    def _run(self, entry: int) -> tuple[Counter[tuple[int, int]], int]:
        """How often each block ran, and the taken branches: one for each block that follows no other."""
        blocks: Counter[tuple[int, int]] = Counter()
        jumps = follows = 0

        def enter(cpu: Any, start: int, size: int, _: None) -> None:
            nonlocal jumps, follows
            blocks[start, size] += 1
            jumps += start != follows  # the first block stands in for the return
            follows = start + size
            if jumps > _MOST_BLOCKS:
                raise CompileError("the emulated function does not end")

        self.cpu.hook_add(unicorn.UC_HOOK_BLOCK, enter)
        try:
            self.cpu.emu_start(entry, _RETURN)
        except unicorn.UcError as error:
            fault = f"the emulated core faulted at {self._pc():#x}: {error}"
            raise CompileError(self._stray or fault) from error
        return Counter({block: count for block, count in blocks.items() if block[0] != _RETURN}), jumps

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
