"""Reads the sizes and the symbols of an object file."""

import io
from typing import Any

import llvmlite.binding as llvm

_CONSTANT_SECTIONS = (b".rodata", b".lrodata", b".srodata", b".rdata", b"__const", b"__literal")


def section_sizes(object_code: bytes) -> tuple[int, int]:
    """Bytes of code, and of read-only data."""
    code = constants = 0
    for section in llvm.ObjectFileRef.from_data(object_code).sections():
        if section.is_text():
            code += section.size()
        elif (section.name() or b"").startswith(_CONSTANT_SECTIONS):
            constants += section.size()
    return code, constants


def as_elf(object_code: bytes) -> Any:
    """None for another file format."""
    from elftools.elf.elffile import ELFFile  # the JIT starts sooner without it

    return ELFFile(io.BytesIO(object_code)) if object_code.startswith(b"\x7fELF") else None


def undefined_symbols(object_code: bytes) -> list[str]:
    """The runtime helpers that an ELF object calls."""
    elf = as_elf(object_code)
    symbols = elf.get_section_by_name(".symtab").iter_symbols() if elf else ()
    return sorted(one.name for one in symbols if one.name and one["st_shndx"] == "SHN_UNDEF")
