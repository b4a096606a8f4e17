"""Progress bars."""

import contextlib
import sys
import threading
from collections.abc import Collection, Iterator
from typing import Any, TypeVar

_DELAY_SECONDS, _LOG_SECONDS = 0.5, 10

_Item = TypeVar("_Item")


def progress(label: str, total: int | None, unit: str, *, is_long: bool = False) -> Any:
    """A bar that appears only once the work has run for a while.

    It needs a terminal, unless the work `is_long`: then a log or a notebook gets it too, seldom updated.
    """
    from tqdm import tqdm

    is_shown = _on_terminal() or (is_long and sys.stderr is not None)
    pace = {"delay": _DELAY_SECONDS} if _on_terminal() else {"delay": 2, "mininterval": _LOG_SECONDS}
    return tqdm(desc=label, total=total, unit=unit, leave=False, disable=not is_shown, **pace)


def tracked(items: Collection[_Item], label: str, unit: str) -> Iterator[_Item]:
    """The items, with a bar that counts those that are done."""
    with progress(label, len(items), unit) as bar:
        for item in items:
            yield item
            bar.update()


@contextlib.contextmanager
def stopwatch(label: str) -> Iterator[None]:
    """Shows the time so far. A thread keeps it going, since LLVM tells nothing while it works."""
    if not _on_terminal():
        yield
        return
    done = threading.Event()
    with progress(label, None, "") as bar:
        bar.bar_format = "{desc}: {elapsed}"

        def tick() -> None:
            while not done.wait(_DELAY_SECONDS / 2):
                bar.update()

        (ticker := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            ticker.join()


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()
