"""How large a mesh may be, checked before anything of that size is made."""

import os
import resource

from basix_qtilde.io.errors import DamagedError, UnusableMeshError

# What rank 0 needs to check a mesh of hexahedra and hand it to DOLFINx.
BYTES_A_CELL = 1200
# DOLFINx counts the twelve edges of each cell of a rank in 32 bits.
MOST_CELLS = 2**31 // 12
# Deflate cannot pack more than 1,032 bytes into one.
EXPANSION = 2000
# Text is parsed as double precision, which holds integers up to here.
LARGEST_LABEL = 2**53


def check_size(cells: int) -> None:
    """Refuse a mesh that a small file describes, and that this machine cannot hold."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    caps = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    memory = min([memory, *(cap for cap in caps if cap != resource.RLIM_INFINITY)])
    limit = min(MOST_CELLS, memory // BYTES_A_CELL)
    if cells > limit:
        raise UnusableMeshError(
            f"it describes {cells:,} cells, and the limit with {memory / 1e9:.1f} GB of memory"
            f" is {limit:,}"
        )


def check_claim(count: int, what: str, room: int) -> None:
    """Refuse a header that announces more than the rest of the file has room for."""
    if not 0 <= count <= room:
        raise DamagedError(f"it announces {count:,} {what}, which is not what it holds")
