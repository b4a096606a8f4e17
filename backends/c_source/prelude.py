"""What a network's C source begins with: checks of the compiler, and the helpers that its code calls."""

import re

_CHECKS = """\
/* It needs little-endian bytes, and signed integers that wrap and shift as in two's complement. */
#if defined(__BIG_ENDIAN__) || defined(__ARMEB__) || defined(__XTENSA_EB__) \\
    || (defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__) \\
    || (defined(__IAR_SYSTEMS_ICC__) && !__LITTLE_ENDIAN__)
#error "this network's constants are little-endian"
#endif
typedef char csec_suits_this_compiler[
    sizeof(int) <= 4 && (int8_t)0xFEu == -2 && (int32_t)-2 >> 1 == -1 ? 1 : -1];

#define BYTES(count) union { unsigned char bytes[count]; uint64_t aligned; }

/* Left alone, compilers turn a loop that copies or fills into a call of the C library. */
#if defined(__GNUC__)
#define KEEP_LOOP __asm__ __volatile__("")
#define HELPER static __inline__ __attribute__((__always_inline__))
#else
#define KEEP_LOOP (void)0
#define HELPER static inline
#endif
"""
_FLOAT_CHECKS = """/* Its floats round where the code says so, and nowhere else. */
#if defined(__FAST_MATH__) || (defined(__FLT_EVAL_METHOD__) && __FLT_EVAL_METHOD__ == 2)
#error "compile this file without -ffast-math, and on x86 with SSE arithmetic"
#endif
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("fp-contract=off")
#else
#pragma STDC FP_CONTRACT OFF
#endif
"""
_ANY_TYPE = """\
/* The same memory holds tensors of several types in turn. Plain C allows that only byte by byte. */
#if defined(__GNUC__) && !defined(CSEC_PLAIN_C)
#define ALIASING 1
#else
#define ALIASING 0
#endif
"""
_OTHERS = {
    "pinned": """uint32_t pinned(uint32_t value)
{
#if defined(__GNUC__) && UINTPTR_MAX > 0xFFFF
    __asm__ __volatile__("" : "+r"(value)); /* or the compiler regroups long sums until they spill */
#endif
    return value;
}""",
    "max_of": "uint32_t max_of(uint32_t a, uint32_t b) { return (int32_t)a > (int32_t)b ? a : b; }",
    "min_of": "uint32_t min_of(uint32_t a, uint32_t b) { return (int32_t)a < (int32_t)b ? a : b; }",
    "bits_of": "uint32_t bits_of(float x) { union { float x; uint32_t bits; } u; u.x = x; return u.bits; }",
    "float_of": "float float_of(uint32_t n) { union { float x; uint32_t bits; } u; u.bits = n; return u.x; }",
}
HELPER_NAME = re.compile(rf"\b((?:load|store)_(?:u\d+|float)(?:_unaligned)?|{'|'.join(_OTHERS)})(?=\()")


def is_in_prelude(name: str) -> bool:
    return bool(HELPER_NAME.match(f"{name}(")) or name in ("BYTES", "KEEP_LOOP", "HELPER", "ALIASING")


def prelude(code: str) -> str:
    """With only the helpers that the code calls, since compilers warn of the others."""
    called = sorted(set(HELPER_NAME.findall(code)))
    helpers = [f"HELPER {_OTHERS[name]}\n" if name in _OTHERS else _access(name) for name in called]
    has_floats = bool(re.search(r"\bfloat|_float\b", code))
    return "\n".join([_CHECKS, *[_FLOAT_CHECKS] * has_floats, _ANY_TYPE, *helpers])


def _access(name: str) -> str:
    action, kind, *unaligned = name.split("_")
    kind, size = ("float", 4) if kind == "float" else (f"uint{kind[1:]}_t", int(kind[1:]) // 8)
    is_load, value, memory = action == "load", "((unsigned char *)&value)[{}]", "((unsigned char *)at)[{}]"
    copy = f"{value} = {memory}" if is_load else f"{memory} = {value}"
    body = "".join(f"    {copy.format(byte, byte)};\n" for byte in range(size))
    body = f"    {kind} value;\n{body}    return value;\n" if is_load else body
    if not unaligned:
        direct = "return *(any *)at;" if is_load else "*(any *)at = value;"
        alias = f"typedef {kind} __attribute__((__may_alias__)) any;"
        body = f"#if ALIASING\n    {alias}\n    {direct}\n#else\n{body}#endif\n"
    head = f"{kind} {name}(uintptr_t at)" if is_load else f"void {name}(uintptr_t at, {kind} value)"
    return f"HELPER {head}\n{{\n{body}}}\n"
