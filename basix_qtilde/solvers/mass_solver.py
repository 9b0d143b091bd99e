"""The L2 projection onto Q_r^- Λ^k."""

import numpy as np
from petsc4py import PETSc

from basix_qtilde.operators.condensed import Condensed
from basix_qtilde.parallel import sparse
from basix_qtilde.solvers.convergence import converge
from basix_qtilde.solvers.shell import Shell


def solve_mass(operator: Condensed, load: np.ndarray) -> np.ndarray:
    """W⁻¹ load on the free DOFs, by CG with the diagonal as preconditioner."""
    halo, roots = operator.halo, operator.mass_diagonal() ** -0.5
    ksp = PETSc.KSP().create(halo.comm)
    ksp.setOperators(Shell(lambda x: roots * operator.mass(roots * x)).matrix(halo))
    ksp.setType("cg")
    ksp.getPC().setType("none")
    ksp.setTolerances(rtol=1e-13, atol=0)
    x = np.zeros(halo.owned)
    converge(ksp, sparse.wrap(roots * load, halo), sparse.wrap(x, halo))
    return roots * x
