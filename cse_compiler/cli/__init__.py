"""The `csec` command. Verbs import the compiler inside their bodies, so that `--help` is quick."""

import os
import sys
import warnings

import click

from cse_compiler import __version__
from cse_compiler.base.errors import CompileError, at_command_line
from cse_compiler.cli import bench, compile, compress, gem5, opt, quantize, run, show, tensors


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="csec")
def csec() -> None:
    """Compile a constant matrix T into native code for y = T·x."""


for verb in (
    run.run,
    compile.compile_,
    opt.opt,
    show.show,
    compress.compress,
    quantize.quantize,
    bench.bench,
    gem5.gem5,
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
