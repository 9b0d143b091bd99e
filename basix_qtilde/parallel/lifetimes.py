"""Freeing parallel objects, of which MPI allows only so many.

petsc4py cannot free a dropped parallel object at once, since the other ranks may still hold
theirs. It keeps it, with all that it refers to, until it is asked to free those of a communicator.
"""

from mpi4py import MPI

from petsc4py import PETSc

from basix_qtilde.parallel.collective import anywhere

_COPIES: dict[tuple[int, ...], MPI.Comm] = {}  # by the ranks' numbers in COMM_WORLD


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """A communicator of the same ranks that outlives any mesh, in place of a mesh's own copy.

    On it, each call can free what earlier ones left, on whichever mesh.
    """
    for known in (MPI.COMM_WORLD, MPI.COMM_SELF):
        if comm.Compare(known) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    ranks = tuple(group.Translate_ranks(None, world))
    group.Free()
    world.Free()
    if ranks not in _COPIES:
        _COPIES[ranks] = comm.Dup()
    return _COPIES[ranks]


_released: list[object] | None = None  # contexts that PETSc let go during the present clean-up


class PythonContext:
    """The base of a PETSc object's Python context that holds other PETSc objects.

    PETSc loses track of what is dropped during its clean-up, so a context waits until that ends.
    """

    def destroy(self, _: object) -> None:
        if _released is not None:
            _released.append(self)


def free_dropped(comm: MPI.Comm) -> None:
    """Free the PETSc objects that every rank has dropped."""
    global _released
    while comm.size > 1:
        _released = []
        try:
            PETSc.garbage_cleanup(comm)
        finally:
            more, _released = bool(_released), None
        if not anywhere(comm, more):
            return
