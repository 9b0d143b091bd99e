"""The environment for a child process, which must not take itself for a rank of this job."""

import os

# What MPICH's Hydra, Open MPI, Intel MPI and Slurm tell their ranks.
_LAUNCHERS = (
    "PMI_",
    "PMIX_",
    "OMPI_",
    "PRTE_",
    "HYDI_",
    "HYDRA_",
    "I_MPI_HYDRA_",
    "MPI_LOCAL",
    "SLURM_",
)


def child_environment() -> dict[str, str]:
    """Ours, less the launcher's variables."""
    return {name: value for name, value in os.environ.items() if not name.startswith(_LAUNCHERS)}
