"""What the processes that the package starts have in common."""

import multiprocessing
import os
import signal
import sys
import threading


def can_fork() -> bool:
    """macOS's own libraries do not survive a fork, and nor does CUDA."""
    torch = sys.modules.get("torch")
    return sys.platform == "linux" and not (torch and torch.cuda.is_initialized())


def obey_parent() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, lambda *_: None)  # unlike SIG_IGN, this is not passed on to a simulator
    threading.Thread(target=_exit_after_parent, daemon=True).start()


def _exit_after_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
