"""Communicators and PETSc objects that must not outlive their use."""

from mpi4py import MPI


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """COMM_WORLD in place of a mesh's private copy of it.

    petsc4py frees parallel objects only when asked to on their communicator. With one that
    outlives the mesh, each new solver can free what the earlier ones left.
    """
    return MPI.COMM_WORLD if comm.Compare(MPI.COMM_WORLD) == MPI.CONGRUENT else comm
