"""Progress bars."""

import sys
from typing import Any

_LOG_SECONDS = 10


def progress(label: str, total: int | None, unit: str, *, is_long: bool = False) -> Any:
    """A bar that appears only once the work has run for a while.

    It needs a terminal, unless the work `is_long`: then a log or a notebook gets it too, seldom updated.
    """
    from tqdm import tqdm

    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    is_shown = on_terminal or (is_long and sys.stderr is not None)
    pace = {"delay": 0.5} if on_terminal else {"delay": 2, "mininterval": _LOG_SECONDS}
    return tqdm(desc=label, total=total, unit=unit, leave=False, disable=not is_shown, **pace)
