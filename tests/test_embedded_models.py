"""A TFLite file as an array in C."""

from pathlib import Path

import numpy as np
import pytest
from tflite_networks import Chain
from tflite_support import reference

import cse_compiler as cc

FORMS = {
    "xxd.h": "unsigned char m_tflite[] = {{\n  {hexadecimal}\n}};\nunsigned int m_tflite_len = {count};\n",
    "arduino.cpp": '#include "m.h"\r\n// not {{1, 2}}\r\nalignas(16) const uint8_t m[] = {{{hexadecimal},}};',
    "attribute.cc": "const uint8_t m[{count}] __attribute__((aligned(8))) = {{ /* sizes */ {decimal} }};",
    "beside-a-table.c": "const int table[2] = {{1, 2}};\nconst unsigned char m[] PROGMEM = {{{decimal}}};",
    "piped.inc": "  {hexadecimal}\n",
}


@pytest.fixture
def chain(tmp_path):
    chain = Chain(tmp_path, "int8", 0)
    chain.dense()
    chain.net.save()
    return chain


def written(chain, name, form):
    content = Path(chain.net.path).read_bytes()
    hexadecimal, decimal = (", ".join(map(spelling.format, content)) for spelling in ("0x{:02x}", "{}"))
    path = Path(chain.net.path).with_name(name)
    path.write_bytes(form.format(hexadecimal=hexadecimal, decimal=decimal, count=len(content)).encode())
    return path


@pytest.mark.parametrize("name", FORMS)
def test_each_form(chain, name):
    model, x = cc.load_model(written(chain, name, FORMS[name])), chain.x()
    assert np.array_equal(model.evaluate(x), reference(chain.net.path, x))


def test_one_who_asks_for_a_matrix_is_shown_the_way(chain):
    with pytest.raises(cc.CompileError, match="TFLite model, which needs load_model"):
        cc.load_matrix(written(chain, "m.h", FORMS["xxd.h"]))


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        ("char m[] = {{{decimal}", "truncated"),
        ("char m[] = {{{decimal}, 256}};", "'256', which is no byte"),
        ("char m[{count}] = {{{decimal}, 0}};", "is declared with"),
        ("char a[] = {{{decimal}}}; char b[] = {{{decimal}}};", "2 models"),
        ("char m[] = {{{decimal},\n#if 0\n1\n#endif\n}};", "no byte"),
    ],
)
def test_a_damaged_array_is_refused(chain, form, cause):
    with pytest.raises(cc.CompileError, match=cause):
        cc.load_model(written(chain, "m.h", form))
