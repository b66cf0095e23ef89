"""Refuse a program that would not fit the memory, before it allocates any."""

import contextlib
import os
import pathlib
import sys
from typing import Any

import jax

_CGROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


class TooLarge(ValueError):
    pass


class MayNotFit:
    """An argument of a `compiled` program that can make it too large."""

    @property
    def is_large(self) -> bool:
        raise NotImplementedError

    def advice_on_memory(self, traced: bool) -> str | None:
        """The remedy. None says that a traced call is not worth a second compilation."""
        raise NotImplementedError


def require_room(program: Any, arrays: list[Any], advice: str) -> None:
    """By XLA's own count, for one member of any batch. A plain call reuses what is compiled."""
    need = program.lower(arrays).compile().memory_analysis()
    total = need.temp_size_in_bytes + need.output_size_in_bytes + need.argument_size_in_bytes
    require_bytes(total, advice)


def require_bytes(total: int, advice: str) -> None:
    if total > (limit := device_bytes()):
        raise TooLarge(
            f"This solve would need {total / 1e9:,.1f} GB of memory, and there are "
            f"{limit / 1e9:,.1f} GB. {advice}"
        )


def device_bytes() -> int:
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    limits = [sys.maxsize]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(pathlib.Path(path).read_text()))
    return min(limits)
