"""Short names for tensors.

Converters join the names of all the operators that they fuse, which gives names of some hundred characters:
"model/activation_1/Relu;model/batch_normalization_1/FusedBatchNormV3;..." is shown as "activation_1/Relu".
Where two tensors would look alike, a checksum of the whole name tells them apart: "activation_1/Relu~3fa2".
"""

import contextlib
import re
import zlib
from collections import Counter
from collections.abc import Collection, Iterable, Iterator

from cse_compiler.base.errors import CompileError, unknown

_LONGEST, _MOST_LISTED = 40, 8
_OWN_SUFFIX = re.compile(r"(.+)([/.][a-z0-9-]+)", re.DOTALL)  # as importers and passes add them


def short_names(names: Iterable[str]) -> dict[str, str]:
    """For each name, the shortest of its forms that no other name has."""
    known = dict.fromkeys(names)
    forms = {name: _forms(name, known) for name in known}
    uses = Counter(form for own in forms.values() for form in set(own))
    return {name: next((form for form in own if uses[form] == 1), name) for name, own in forms.items()}


def matching_names(given: str, names: Collection[str]) -> list[str]:
    """The names that `given` may stand for: itself, or those of which it is a short form."""
    known = dict.fromkeys(names)
    return [given] if given in known else [name for name in known if given in _forms(name, known)]


def full_name(given: str, names: Collection[str]) -> str:
    """The one tensor that a whole or a short name stands for."""
    if len(found := matching_names(given, names)) == 1:
        return found[0]
    short = short_names(names)
    if found:
        choices = ", ".join(short[name] for name in found[:_MOST_LISTED])
        raise CompileError(f"{given!r} stands for {len(found)} tensors; choose from: {choices}")
    raise unknown("tensor", given, short.values(), _MOST_LISTED)


@contextlib.contextmanager
def short_names_in_errors(names: Iterable[str]) -> Iterator[None]:
    """`names` is read only if there is an error."""
    try:
        yield
    except CompileError as error:
        changed = {name: short for name, short in short_names(names).items() if short != name}
        changed |= {repr(name)[1:-1]: repr(short)[1:-1] for name, short in changed.items()}
        if changed:
            longest_first = "|".join(map(re.escape, sorted(changed, key=len, reverse=True)))
            error.args = (re.sub(longest_first, lambda match: changed[match[0]], str(error)),)
        raise


def _is_short(name: str) -> bool:
    return len(name) <= _LONGEST and ";" not in name


def _forms(name: str, known: Collection[str]) -> list[str]:
    """From the shortest to the whole name."""
    if _is_short(name):
        return [name]
    suffix = ""
    while (made := _OWN_SUFFIX.fullmatch(name)) and made[1] in known:
        name, suffix = made[1], made[2] + suffix
    if _is_short(name):
        return [name + suffix]
    first = re.split("[;,]", name)[0] or name
    stem = "/".join(first.split("/")[-2:])[-_LONGEST:]
    checksum = f"{zlib.crc32(name.encode(errors='replace')):08x}"
    return [form + suffix for form in (stem, f"{stem}~{checksum[:4]}", f"{stem}~{checksum}", name)]
