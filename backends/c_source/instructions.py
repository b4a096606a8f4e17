"""LLVM's scalar instructions as C expressions, with no undefined behaviour whatever the width of int.

Integers are unsigned, so that they wrap, and those below 32 bits are widened before any arithmetic. Addresses
are integers too, since a routine may work one out that lies outside every array, and then not use it.
"""

import math
import re
import struct
from typing import NamedTuple

from cse_compiler.backends.c_source.numbers import float_literal
from cse_compiler.base.errors import CompileError

C_TYPES = {"i1": "int", "float": "float", "ptr": "uintptr_t"} | {
    f"i{n}": f"uint{n}_t" for n in (8, 16, 32, 64)
}
_BINARY = {"add": "+", "sub": "-", "mul": "*", "udiv": "/", "and": "&", "or": "|", "xor": "^"}
_BINARY |= {"fadd": "+", "fsub": "-", "fmul": "*", "fdiv": "/"}
_RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_OPPOSITES = {"lt": ">=", "le": ">", "gt": "<=", "ge": "<"}
_TYPED = re.compile(r"(?:^|, |\()(i\d+|float|ptr) ([^\s,()]+)")


class Expression(NamedTuple):
    """Its text has LLVM's values as %name. Each stands where a cast's operand could."""

    text: str
    llvm_type: str = ""  # of its value; a statement has none
    is_movable: bool = True  # it reads no memory, and so may be worked out where it is used
    compares: bool = False


class LlvmOperand(NamedTuple):
    llvm_type: str
    word: str

    @property
    def bits(self) -> int:
        return 64 if self.llvm_type == "ptr" else int(self.llvm_type[1:])

    @property
    def number(self) -> int | None:
        """Of an integer constant, without a sign."""
        if self.word[0] in "%@" or self.llvm_type[0] != "i":
            return None
        return int({"true": "1", "false": "0"}.get(self.word, self.word)) % (1 << self.bits)

    def __str__(self) -> str:
        if self.word[0] in "%@":
            return self.word
        if self.llvm_type == "float":
            return _float(self.word)
        return str(self.number) if self.bits == 1 else f"({C_TYPES[self.llvm_type]}){self.number}u"

    @property
    def wide(self) -> str:
        """In a type that C does not promote to a signed int."""
        return f"(uint32_t){self}" if self.llvm_type in ("i8", "i16") else str(self)

    @property
    def beside_wide(self) -> str:
        """The other operand then sets the type."""
        return str(self) if self.number is None or self.bits == 1 else f"{self.number}u"

    @property
    def signed(self) -> str:
        if self.number is None:
            return f"-{self}" if self.bits == 1 else f"(int{self.bits}_t){self}"
        half = 2 ** (self.bits - 1)
        return f"INT{self.bits}_MIN" if self.number == half else str((self.number + half) % (2 * half) - half)


def typed_operands(text: str) -> list[LlvmOperand]:
    return [LlvmOperand(*pair) for pair in _TYPED.findall(text)]


def expression_of(opcode: str, rest: str) -> Expression:
    """`rest` is what follows the opcode. Branches, phis and allocas are the function's business."""
    words = rest.replace(",", "").split()
    if opcode in _BINARY or opcode in ("shl", "lshr", "ashr"):
        return _arithmetic(opcode, LlvmOperand(*words[:2]), LlvmOperand(words[0], words[2]))
    if opcode in ("icmp", "fcmp"):
        return _comparison(words[0], LlvmOperand(*words[1:3]), LlvmOperand(words[1], words[3]))
    if opcode == "call":
        return _call(rest)
    if opcode == "load":
        return Expression(f"load_{_access(words[0], words[-1])}({words[2]})", words[0], is_movable=False)
    first, *others = typed_operands(rest)
    if opcode == "store":
        return Expression(f"store_{_access(first.llvm_type, words[-1])}({others[0]}, {first})")
    if opcode == "getelementptr":
        return _address(first, others[0], _size(words[0]))
    if opcode == "select":
        return Expression(f"{first} ? {others[0]} : {others[1]}", others[0].llvm_type)
    if opcode == "fneg":
        return Expression(f"-{first}", "float")
    return _conversion(opcode, first, words[-1])


def no_form(what: str) -> CompileError:
    return CompileError(f"this network's code has no form in C99 ({what:.80}); write it as an object (.o)")


def _size(llvm_type: str) -> int:
    return 4 if llvm_type == "float" else int(llvm_type[1:]) // 8


def _access(llvm_type: str, alignment: str) -> str:
    return llvm_type.replace("i", "u") + "_unaligned" * (int(alignment) < _size(llvm_type))


def _float(word: str) -> str:
    """LLVM writes the bits of a double. C99 has no literal for infinity without math.h."""
    value: float = struct.unpack(">d", int(word, 16).to_bytes(8))[0] if word.startswith("0x") else float(word)
    if not math.isfinite(value):
        return f"float_of({int.from_bytes(struct.pack('>f', value)):#x}u)"
    return f"({float_literal(value, 32)})" if math.copysign(1, value) < 0 else float_literal(value, 32)


def _arithmetic(opcode: str, a: LlvmOperand, b: LlvmOperand) -> Expression:
    if opcode in _BINARY:
        is_negative = opcode == "add" and b.number is not None and a.bits > 1 and b.number >> a.bits - 1
        text = (
            f"{a.wide} - {2**a.bits - (b.number or 0)}u"
            if is_negative
            else f"{a.wide} {_BINARY[opcode]} {b.beside_wide}"
        )
    else:  # LLVM allows a shift that is too long, as long as its result is not used
        count = f"({b} & {a.bits - 1})" if b.number is None else str(b.number % a.bits)
        if opcode == "ashr":
            return Expression(f"({C_TYPES[a.llvm_type]})((int{a.bits}_t){a} >> {count})", a.llvm_type)
        text = f"{a.wide} {'<<' if opcode == 'shl' else '>>'} {count}"
    return Expression(f"({C_TYPES[a.llvm_type]})({text})" if a.wide != str(a) else text, a.llvm_type)


def _comparison(predicate: str, a: LlvmOperand, b: LlvmOperand) -> Expression:
    relation, is_signed = predicate[-2:], predicate[0] == "s"
    if a.llvm_type == "float":
        unordered = {name: f"!({a} {opposite} {b})" for name, opposite in _OPPOSITES.items()}
        unordered |= {"eq": f"!({a} < {b} || {a} > {b})", "ne": f"{a} != {b}"}
        text = unordered[relation] if predicate[0] == "u" else f"{a} {_RELATIONS[relation]} {b}"
    elif (known := _decided(relation, a, b, is_signed)) is not None:
        text = str(int(known))
    elif is_signed:
        text = f"{a.signed} {_RELATIONS[relation]} {b.signed}"
    else:
        text = f"{a} {_RELATIONS[relation]} {b.beside_wide}"
    return Expression(text, "i1", compares=True)


def _decided(relation: str, a: LlvmOperand, b: LlvmOperand, is_signed: bool) -> bool | None:
    """The result, if it is the same for all values. Compilers warn of such a comparison."""
    if a.word == b.word:
        return relation in ("eq", "le", "ge")
    turn, most = is_signed << a.bits - 1, 2**a.bits - 1
    (a_low, a_high), (b_low, b_high) = (
        (0, most) if one.number is None else (one.number ^ turn,) * 2 for one in (a, b)
    )
    if relation in ("lt", "ge") and (a_high < b_low or a_low >= b_high):
        return (a_high < b_low) == (relation == "lt")
    if relation in ("gt", "le") and (a_low > b_high or a_high <= b_low):
        return (a_low > b_high) == (relation == "gt")
    return None


def _address(base: LlvmOperand, index: LlvmOperand, size: int) -> Expression:
    if index.number is None:
        return Expression(f"{base} + (uintptr_t){index.signed}" + f" * {size}u" * (size > 1), "ptr")
    offset = int(index.signed) * size
    return Expression(f"{base} {'-' if offset < 0 else '+'} {abs(offset)}u" if offset else str(base), "ptr")


def _conversion(opcode: str, value: LlvmOperand, new: str) -> Expression:
    if new not in C_TYPES:
        raise no_form(f"{opcode} to {new}")
    if opcode == "ptrtoint":  # it may become an address again, so it keeps all its bits
        return Expression(str(value), "ptr")
    if opcode == "bitcast":
        function = "" if new == value.llvm_type else "float_of" if new == "float" else "bits_of"
        return Expression(f"{function}({value})", new)
    if opcode == "fptosi":
        return Expression(f"({C_TYPES[new]})(int{new[1:]}_t){value}", new)
    if opcode in ("sext", "sitofp"):
        return Expression(f"({C_TYPES[new]}){value.signed}", new)
    if opcode in ("zext", "trunc", "uitofp", "fptoui", "inttoptr") and new != "i1":
        return Expression(f"({C_TYPES[new]}){value}", new)
    raise no_form(opcode)


def _call(rest: str) -> Expression:
    result, callee = re.split("[ (]", rest)[:2]
    given = typed_operands(rest[rest.rindex("(") :])
    if rest.startswith(f'{result} asm sideeffect "", '):  # see `pinned`
        return Expression(
            f"pinned({given[0]})" if result == "i32" else str(given[0]), result, is_movable=False
        )
    if callee.startswith("@") and not callee.startswith("@llvm.") and result == "void":
        return Expression(f"{callee}({', '.join(map(str, given))})")
    if callee == "@llvm.fmuladd.f32":
        return Expression("{} * {} + {}".format(*given), result)
    if callee in ("@llvm.smax.i32", "@llvm.smin.i32"):
        return Expression(f"{callee[7:10]}_of({given[0]}, {given[1]})", result)
    raise no_form(rest)
