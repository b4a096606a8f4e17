"""Opens what `Kernel.save` and `Network.save` wrote."""

import os
from pathlib import Path
from typing import Any

from cse_compiler.base.archives import is_saved_model
from cse_compiler.base.errors import CompileError
from cse_compiler.base.files import PathLike
from cse_compiler.compiler import kernel


def load(path: PathLike) -> Any:
    """Open what the `save` of a `Kernel` (.csek) or of a `Network` (.csem) wrote, and return that.

    The data is verified and then compiled for this CPU. No code in the file runs.
    """
    try:
        content = Path(path).read_bytes()
        if not is_saved_model(path):
            return kernel.from_bytes(content)
        from cse_compiler.compiler.networks import network  # a kernel opens sooner without it

        return network.from_bytes(content)
    except OSError as error:
        raise CompileError(f"cannot read {os.fspath(path)}: {error.strerror or error}") from error
    except CompileError as error:
        raise CompileError(f"{os.fspath(path)}: {error}") from error
