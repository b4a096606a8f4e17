"""Prints a function of LLVM IR, in the form that `codegen.Function` gives it, as C.

Each value becomes a variable, and each block a label. A phi is assigned on the way into its block.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from cse_compiler.backends.c_source.instructions import (
    C_TYPES,
    Expression,
    LlvmOperand,
    expression_of,
    no_form,
    typed_operands,
)
from cse_compiler.backends.c_source.numbers import wrapped

_VALUE = re.compile(r"%[\w.]+")
_LINE = re.compile(r"(?:(%[\w.]+) = )?(\w+) *(.*?)(?:, !.*)?")
_LONGEST_EXPRESSION = 90


@dataclass
class _Block:
    lines: list[tuple[str, Expression]] = field(default_factory=list)  # each with its value's name, if any
    phis: dict[str, dict[str, LlvmOperand]] = field(default_factory=dict)  # their values, by the block before
    condition: str = ""
    targets: list[str] = field(default_factory=list)


class CFunction:
    """`body` has no quotation marks around its names. Globals stay as @name in the text."""

    def __init__(self, arguments: str, body: str) -> None:
        self.arguments = typed_operands(arguments)
        self._blocks: dict[str, _Block] = {}
        self._types: dict[str, str] = {}
        self._arrays: dict[str, int] = {}
        self._read(body)
        self._uses = self._count_uses()
        self._inlined: dict[str, str] = {}
        self._names: dict[str, str] = {}

    def text(self, names: Mapping[str, str]) -> str:
        """Its declarations and statements. `names` are those of its arguments."""
        self._names = dict(names)
        order = self._order()
        statements = [
            self._statements(label, after) for label, after in zip(order, [*order[1:], ""], strict=True)
        ]
        targets = set(re.findall(r"goto (\w+)", "".join(line for own in statements for line in own)))
        lines = [
            *self._declarations(),
            *(f"    (void){own};" for one, own in names.items() if not self._uses[one]),
        ]
        for label, own in zip(order, statements, strict=True):
            lines += [f"{_label(label)}:"] * (_label(label) in targets) + [f"    {line}" for line in own]
        return "".join(f"{line}\n" for line in lines)

    def _read(self, body: str) -> None:
        block = _Block()
        body = body.replace("\n(", "(")  # llvmlite 0.45 puts the operands of inline assembly on a new line
        for line in filter(None, (" ".join(one.split()) for one in body.splitlines())):
            if line.endswith(":"):
                block = self._blocks[f"%{line[:-1]}"] = _Block()
                continue
            if not (found := _LINE.fullmatch(line)) or re.search(r"<\d+ x |\bdouble\b", line):
                raise no_form(line)
            name, opcode, rest = found.groups("")
            if opcode == "phi":
                self._types[name] = kind = rest.split()[0]
                pairs = re.findall(r"\[\s*([^\s,]+), ([^\s\]]+)\]", rest)
                block.phis[name] = {source: LlvmOperand(kind, word) for word, source in pairs}
            elif opcode == "br":
                block.targets = re.findall(r"label (%[\w.]+)", rest)
                block.condition = "".join(map(str, typed_operands(rest)))
            elif opcode == "alloca" and (array := re.fullmatch(r"\[(\d+) x i(\d+)\]", rest)):
                self._arrays[name] = int(array[1]) * int(array[2]) // 8
            elif line != "ret void":
                rest = re.sub(r"\[\d+ x i\d+\]\*", "ptr", rest)  # the address of a global or of an alloca
                block.lines.append((name, expression := expression_of(opcode, rest)))
                self._types[name] = expression.llvm_type

    def _count_uses(self) -> Counter[str]:
        """Only uses that lead to an effect count, since compilers warn of the others."""
        reads = defaultdict(list)
        for block in self._blocks.values():
            reads[""].append(block.condition)
            for name, expression in block.lines:
                reads[name].append(expression.text)
            for name, values in block.phis.items():
                reads[name] += [value.word for value in values.values() if value.word != name]
        uses, waiting = Counter[str](), [""]
        while waiting:
            for name in _VALUE.findall(" ".join(reads[waiting.pop()])):
                waiting += [name] * (name not in uses)
                uses[name] += 1
        return uses

    def _order(self) -> list[str]:
        """The reverse postorder, in which each block follows those that lead into it."""
        first = next(iter(self._blocks))
        done, seen, path = [], {first}, [first]
        while path:
            ahead = [one for one in self._blocks[path[-1]].targets if one not in seen]
            if ahead:
                seen.add(ahead[-1])
                path.append(ahead[-1])
            else:
                done.append(path.pop())
        return done[::-1]

    def _statements(self, label: str, after: str) -> list[str]:
        block, lines = self._blocks[label], []
        needed = [(name, one) for name, one in block.lines if not name or self._uses[name]]
        # Compilers warn if they see that a comparison's operand has a narrow range, so it gets a variable.
        readers = [block.condition, *(one.text for _, one in needed if not one.compares)]
        used_once_here = {name for name in _VALUE.findall(" ".join(readers)) if self._uses[name] == 1}
        for name, expression in needed:
            text = self._printed(expression.text)
            if name in used_once_here and expression.is_movable and len(text) < _LONGEST_EXPRESSION:
                self._inlined[name] = text if re.fullmatch(r"(\(\w+\))*\w+", text) else f"({text})"
            else:
                lines.append(f"{self._variable(name)} = {text};" if name else f"{text};")
        if not block.targets:
            return [*lines, "return;"]
        *taken, otherwise = block.targets
        if taken:
            condition = self._printed(block.condition)
            if taken[0] == after:
                condition, taken, otherwise = f"!{condition}", [otherwise], after
            condition = condition if condition[0] == "(" and condition[-1] == ")" else f"({condition})"
            lines.append(f"if {condition} {{ {' '.join(self._jump(label, taken[0]))} }}")
        return lines + self._jump(label, otherwise)[: -1 if otherwise == after else None]

    def _jump(self, source: str, target: str) -> list[str]:
        """All phis take their values at once, so one that another reads is set last, through a copy."""
        values = {name: own[source] for name, own in self._blocks[target].phis.items() if self._uses[name]}
        values = {name: value for name, value in values.items() if value.word != name}
        read = {value.word for value in values.values()}
        first, last = [], []
        for name, value in values.items():
            variable = self._variable(f"{name}.next" if name in read else name)
            self._types[f"{name}.next"] = self._types[name]
            first.append(f"{variable} = {self._printed(str(value))};")
            last += [f"{self._variable(name)} = {variable};"] * (name in read)
        return [*first, *last, *["KEEP_LOOP;"] * (source == target), f"goto {_label(target)};"]

    def _variable(self, name: str) -> str:
        return self._names.setdefault(name, f"v{len(self._names)}")

    def _printed(self, text: str) -> str:
        def spelled(found: re.Match[str]) -> str:
            if found[0] in self._arrays:
                return f"(uintptr_t)&{self._variable(found[0])}"
            return self._inlined.get(found[0]) or self._variable(found[0])

        return _VALUE.sub(spelled, text)

    def _declarations(self) -> Iterator[str]:
        by_type = defaultdict(list)
        for name, variable in self._names.items():
            if name in self._arrays:
                yield f"    BYTES({self._arrays[name]}) {variable};"
            elif name in self._types:
                by_type[C_TYPES[self._types[name]]].append(variable)
        for kind, variables in by_type.items():
            yield from wrapped(f"{kind} {', '.join(variables)};")


def _label(block: str) -> str:
    return "block" + re.sub(r"\W", "_", block[1:])
