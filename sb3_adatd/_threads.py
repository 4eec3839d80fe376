"""Limit the threads of BLAS and OpenMP for a while."""

import contextlib
import functools
import sys

from threadpoolctl import ThreadpoolController


def one_thread(user_api: str | None = None) -> contextlib.AbstractContextManager[object]:
    """:param user_api: ``"blas"``, or ``None`` for OpenMP too"""
    return _controller(len(sys.modules)).limit(limits=1, user_api=user_api)


@functools.lru_cache(maxsize=1)
def _controller(n_modules: int) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so it is done again only when more modules have been imported."""
    return ThreadpoolController()
