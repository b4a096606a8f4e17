"""Each pass on a small graph. The first line of golden/NAME.before.cseg names the passes."""

import pytest
from support import ROOT, evaluate_exactly

import cse_compiler as cc
from cse_compiler.ir.graph import sum_list_of
from cse_compiler.passes.base import _BUILT_IN

GOLDEN = ROOT / "tests" / "golden"
NAMES = sorted(path.name.removesuffix(".before.cseg") for path in GOLDEN.glob("*.before.cseg"))


def rewritten(name):
    text = (GOLDEN / f"{name}.before.cseg").read_text()
    before = cc.Graph.from_text(text)
    return before, cc.optimize(before, text.splitlines()[0].removeprefix("# passes: "))


@pytest.mark.parametrize("name", NAMES)
def test_before_and_after(name):
    before, after = rewritten(name)
    assert after.to_text() == (GOLDEN / f"{name}.after.cseg").read_text()
    assert evaluate_exactly(after) == evaluate_exactly(before)


def test_every_pass_has_a_pair():
    assert set(_BUILT_IN) - {"default-budget"} <= set(NAMES)  # that one changes no graph


@pytest.mark.parametrize(
    ("name", "scales"), [("lift-scales", [3, 1, 1]), ("factor-scales", [3, 5, 1]), ("flatten", None)]
)
def test_scales_reach_the_stage_which_the_text_does_not_show(name, scales):
    scale = sum_list_of(rewritten(name)[1]).stage.scale
    assert (scale if scale is None else scale.tolist()) == scales


def test_a_shared_product_is_a_sum_which_the_text_does_not_show():
    sum_list = sum_list_of(rewritten("share-products")[1])
    assert (sum_list.shared, sum_list.lengths.tolist()) == (1, [1, 2, 2])
    assert sorted(sum_list.weights.tolist()) == [-1, 1, 1, 3, 5]


@pytest.mark.parametrize(
    ("weights", "options", "message"),
    [
        ([1, 2], "digits=2", "need fixed=true"),
        ([1, 0.5], "fixed=true,digits=2", "whole weights"),
        ([1, 2**31], "fixed=true,digits=2", "below 2"),
        (range(17), "fixed=true,width=2,digits=1", "at most 256"),
        (range(17), "fixed=true,width=2,columns=4", "at most 256"),
    ],
)
def test_group_columns_refuses_tables_that_it_cannot_make(weights, options, message):
    with pytest.raises(cc.CompileError, match=message):
        cc.optimize([[*weights]], f"group-columns{{{options}}}")
