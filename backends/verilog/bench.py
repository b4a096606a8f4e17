"""A test bench that feeds a module one vector a clock, and compares y with values worked out beforehand."""

from collections.abc import Iterable, Sequence

Vectors = Sequence[Sequence[int]]


def bench_text(name: str, x: Vectors, y: Vectors, input_bits: int, output_bits: int, latency: int) -> str:
    x_bits, y_bits = len(x[0]) * input_bits, len(y[0]) * output_bits
    cases = "\n".join(
        f"        given[{index}] = {_packed(given, input_bits)}; "
        f"wanted[{index}] = {_packed(wanted, output_bits)};"
        for index, (given, wanted) in enumerate(zip(x, y, strict=True))
    )
    return f"""\
// Checks {name}, and prints PASS or FAIL.
module {name}_tb;
    localparam VECTORS = {len(x)}, LATENCY = {latency};
    reg [{x_bits - 1}:0] x, given [0:VECTORS-1];
    reg [{y_bits - 1}:0] wanted [0:VECTORS-1];
    wire [{y_bits - 1}:0] y;
    reg clk = 0;
    integer step, wrong = 0;

    {name} tested ({".clk(clk), " * bool(latency)}.x(x), .y(y));

    initial begin
{cases}
        for (step = 0; step < VECTORS + LATENCY; step = step + 1) begin
            x = given[step % VECTORS];
            #1 if (step >= LATENCY && y !== wanted[step - LATENCY]) begin
                wrong = wrong + 1;
                $display("vector %0d: y is %h, not %h", step - LATENCY, y, wanted[step - LATENCY]);
            end
            clk = 1;
            #1 clk = 0;
        end
        if (wrong == 0) $display("PASS: %0d vectors", VECTORS);
        else $display("FAIL: %0d of %0d vectors", wrong, VECTORS);
        $finish;
    end
endmodule
"""


def _packed(values: Iterable[int], bits: int) -> str:
    """In pieces, because simulators limit the length of a number."""
    digits = "".join(f"{int(value) % (1 << bits):0{bits}b}" for value in reversed(list(values)))
    pieces = [digits[start : start + 1024] for start in range(0, len(digits), 1024)]
    return "{" + ", ".join(f"{len(piece)}'h{int(piece, 2):x}" for piece in pieces) + "}"
