"""Which names a module may have."""

import re

from cse_compiler.backends.objects.header import identifier_from
from cse_compiler.base.errors import CompileError

# Those of SystemVerilog too, because many tools read every file as that; and a few that simulators add.
_KEYWORDS = """
accept_on alias always always_comb always_ff always_latch and assert assign assume automatic before begin
bind bins binsof bit bool break buf bufif0 bufif1 byte case casex casez cell chandle checker class clocking
cmos config const constraint context continue cover covergroup coverpoint cross deassign default defparam
design disable dist do edge else end endcase endchecker endclass endclocking endconfig endfunction
endgenerate endgroup endinterface endmodule endpackage endprimitive endprogram endproperty endsequence
endspecify endtable endtask enum event eventually expect export extends extern final first_match for force
foreach forever fork forkjoin function generate genvar global highz0 highz1 if iff ifnone ignore_bins
illegal_bins implements implies import incdir include initial inout input inside instance int integer
interconnect interface intersect join join_any join_none large let liblist library local localparam logic
longint macromodule mailbox matches medium modport module nand negedge nettype new nexttime nmos nor
noshowcancelled not notif0 notif1 null or output package packed parameter pmos posedge primitive priority
process program property protected pull0 pull1 pulldown pullup pulsestyle_ondetect pulsestyle_onevent pure
rand randc randcase randsequence rcmos real realtime ref reg reject_on release repeat restrict return rnmos
rpmos rtran rtranif0 rtranif1 s_always s_eventually s_nexttime s_until s_until_with scalared semaphore
sequence shortint shortreal showcancelled signed small soft solve specify specparam static std string strong
strong0 strong1 struct super supply0 supply1 sync_accept_on sync_reject_on table tagged task this throughout
time timeprecision timeunit tran tranif0 tranif1 tri tri0 tri1 triand trior trireg type typedef union unique
unique0 unsigned until until_with untyped use uwire var vectored virtual void wait wait_order wand weak weak0
weak1 while wildcard wire with within wone wor wreal xnor xor
"""
_SIGNALS = re.compile(r"x|y|clk|unused|[xt]\d+(_d\d+)?")  # Verilator wants no signal named like its module


def is_module_name(name: str) -> bool:
    plain = re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]{0,99}", name)
    return bool(plain) and name not in _KEYWORDS.split() and not _SIGNALS.fullmatch(name)


def check_module_name(name: str) -> None:
    if not isinstance(name, str) or not is_module_name(name):
        raise CompileError(
            f"name {name!r} is not a usable Verilog identifier: use up to 100 letters, digits and _, start "
            "with a letter, and avoid the keywords of Verilog and SystemVerilog and the module's own signals"
        )


def module_name_from(text: str) -> str:
    return identifier_from(text, is_module_name)
