"""Puts a target triple in the form that LLVM's code generator reads: arch-vendor-system[-environment].

LLVM takes each word by its position, so it would read the "eabihf" of thumbv7em-none-eabihf as a system.
"""

import re

import llvmlite.binding as llvm

_VENDOR, _SYSTEM, _ENVIRONMENT = range(3)
_FORMATS = ("elf", "coff", "macho", "wasm")
_WINDOWS = {"mingw": "gnu", "cygwin": "cygnus", "msys": "cygnus", "win32": "msvc", "windows": "msvc"}


def is_triple(text: str) -> bool:
    """One word will do for the architectures that have no systems; x86_64 alone is more likely a slip."""
    known = llvm.get_triple_parts(text).Arch != "unknown"
    return known and ("-" in text or text in ("avr", "msp430"))


def normalized(triple: str, cpu: str) -> str:
    architecture, *words = triple.split("-")
    slots: dict[int, str] = {}
    others = []
    for word in words:
        slot = _slot_of(word)
        if slot is None or slot in slots:
            others.append(word)
        else:
            slots[slot] = word
    for slot in _VENDOR, _SYSTEM:
        if slot not in slots:
            slots[slot] = (others.pop(0) if others else "") or "unknown"
    for prefix, environment in _WINDOWS.items():
        if slots[_SYSTEM].startswith(prefix):
            slots[_SYSTEM] = "windows"
            slots.setdefault(_ENVIRONMENT, environment)
    thumb_only = cpu.startswith("cortex-m") or re.search(r"v[\d.]+[es]?m", architecture)
    if thumb_only or slots[_SYSTEM] == "windows":
        architecture = re.sub("^arm(?!64)", "thumb", architecture)
    return "-".join([architecture, *(slots[slot] for slot in sorted(slots)), *others])


def _slot_of(word: str) -> int | None:
    parts = llvm.get_triple_parts(f"x86_64-{word}")
    if parts.Vendor != "unknown":
        return _VENDOR
    if parts.OS != "unknown":
        return _SYSTEM
    return _ENVIRONMENT if parts.Env != "unknown" or word in _FORMATS else None
