"""Keep Python's garbage collector out of work that makes many lasting objects, as importing a library does."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def gc_paused() -> Iterator[None]:
    """
    Pause the collector. Many new objects would set off full passes, each of which walks all of torch and frees nothing.
    """
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            _age_all_objects()
            gc.enable()


def _age_all_objects() -> None:
    """Move them to the oldest generation without a pass, so that they do not set one off after the pause either."""
    if not gc.get_freeze_count():  # what the program itself has frozen must stay so
        gc.freeze()
        gc.unfreeze()
