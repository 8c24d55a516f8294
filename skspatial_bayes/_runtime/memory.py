"""How much memory this process may use."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_ASSUMED_MEMORY = 16 * 2**30
_PROCESS = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")


def physical_memory() -> int:
    """Return the bytes that the machine, the container or job, and ``ulimit`` all allow."""
    if sys.platform == "win32":
        return _ASSUMED_MEMORY
    page = os.sysconf("SC_PAGE_SIZE")
    return min([page * os.sysconf("SC_PHYS_PAGES"), *_cgroup_limits(), *_ulimits(page)])


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of this process's groups and their ancestors, in either version."""
    paths = {"": "/", "memory": "/"}  # by controller; version 2 names none
    with suppress(OSError, ValueError):
        for line in (_PROCESS / "cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            paths |= dict.fromkeys(controllers.split(","), path)
    for controller, file in [("", "memory.max"), ("memory", "memory.limit_in_bytes")]:
        group = Path(paths[controller].lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such file, or no limit
                yield int((_CGROUPS / controller / folder / file).read_text())


def _ulimits(page: int) -> Iterator[int]:
    """Yield what is left under ``ulimit -v`` and ``-d``. Libraries alone map a gigabyte or so."""
    import resource

    try:
        pages = [int(count) for count in (_PROCESS / "statm").read_text().split()]
    except OSError:
        pages = [0] * 6
    for kind, used in [(resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])]:
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield max(limit - used * page, 0)
