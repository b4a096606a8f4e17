"""The `csec` command. Verbs import the compiler inside their bodies, so that `--help` is quick."""

import os
import sys
import warnings

import click

from cse_compiler import __version__
from cse_compiler.base.errors import CompileError, at_command_line
from cse_compiler.cli import bench, compile, compress, gem5, opt, quantize, run, show, tensors
from cse_compiler.cli.common.help import Verbs


@click.group(
    cls=Verbs,
    examples=(
        "run weights.csv",
        "show weights.csv -o graph.svg",
        "compile net.tflite --model -o net.o --target cortex-m4 --max-flash 60k",
    ),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="csec")
def csec() -> None:
    """Compile a constant matrix T, or a quantized neural network, into fast, small native code.

    A command's FILE is a matrix for y = T·x: .npy, .csv, .mtx and the like, or one layer of a model.
    With --model it is a whole TFLite, ONNX or QONNX network. `csec COMMAND --help` has the flags.
    """


for verb in (
    run.run,
    compile.compile_,
    quantize.quantize,
    show.show,
    bench.bench,
    opt.opt,
    gem5.gem5,
    compress.compress,
    tensors.tensors,
):
    csec.add_command(verb)


def main() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"csec: note: {message}\n"
    before = at_command_line.set(True)
    try:
        sys.exit(csec.main(prog_name="csec", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except (click.Abort, KeyboardInterrupt):
        _fail("interrupted", 130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except (CompileError, OSError) as error:
        _fail(str(error), 1)
    except MemoryError:
        _fail("out of memory; compile a smaller part at a time", 1)
    finally:
        at_command_line.reset(before)


def _fail(message: str, status: int) -> None:
    click.echo(f"csec: error: {' '.join(message.splitlines())}", err=True)
    sys.exit(status)
