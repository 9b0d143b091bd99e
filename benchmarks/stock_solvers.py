"""What the DOLFINx peers share: assembly on one rank, and PETSc's solvers."""

import itertools

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem import petsc
from petsc4py import PETSc

from benchmarks.worker import TOLERANCE

JIT = {"cffi_extra_compile_args": ["-O3", "-march=native"]}
PREFIXES = map("peer{}_".format, itertools.count())  # no solver sees the options of another


def gauss(points):
    return ufl.dx(degree=2 * points - 1)


def lobatto(points):
    return ufl.dx(scheme="GLL", degree=2 * points - 3)


def boundary_dofs(V):
    V.mesh.topology.create_connectivity(2, 3)
    return fem.locate_dofs_topological(V, 2, dmesh.exterior_facet_indices(V.mesh.topology))


def pruned(matrix):
    """A SciPy matrix less the entries that are zero but for rounding."""
    least = 1e-13 * max(matrix.data.max(initial=0), -matrix.data.min(initial=0))
    kept = np.flatnonzero((matrix.data > least) | (matrix.data < -least))
    entries = matrix.data[kept], matrix.indices[kept], np.searchsorted(kept, matrix.indptr)
    return sp.csr_matrix(entries, shape=matrix.shape)


def matrix(form, bcs=()):
    """A bilinear form as a SciPy matrix. DOLFINx's own are filled faster, but take no blocks."""
    compiled = fem.form(form, jit_options=JIT)
    if all(V.dofmap.bs == 1 for V in compiled.function_spaces):
        return pruned(fem.assemble_matrix(compiled, bcs=list(bcs)).to_scipy())
    blocks = petsc.assemble_matrix(compiled, bcs=list(bcs))
    blocks.assemble()
    return pruned(sp.csr_matrix(blocks.getValuesCSR()[::-1], blocks.size))


def vector(form):
    return fem.assemble_vector(fem.form(form, jit_options=JIT)).array


def aij(rows):
    """A SciPy matrix for PETSc."""
    if isinstance(rows, PETSc.Mat):
        return rows
    rows = rows.tocsr()
    rows.sort_indices()
    indices = (each.astype(PETSc.IntType, copy=False) for each in (rows.indptr, rows.indices))
    return PETSc.Mat().createAIJWithArrays(rows.shape, (*indices, rows.data), comm=MPI.COMM_SELF)


def nest(blocks):
    """Rows of SciPy matrices for PETSc. None is a block of zeros."""
    rows = [[None if block is None else aij(block) for block in row] for row in blocks]
    return PETSc.Mat().createNest(rows, comm=MPI.COMM_SELF)


def boomeramg(**changes):
    settings = {
        "coarsen_type": "HMIS",
        "interp_type": "ext+i",
        "P_max": 4,
        "no_CF": True,
        "relax_type_down": "SOR/Jacobi",  # on one rank, forward Gauss–Seidel
        "relax_type_up": "backward-SOR/Jacobi",
        **changes,
    }
    return {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{key}": v for key, v in settings.items()}


def fieldsplit(*preconditioners):
    """The options that apply one preconditioner to each field."""
    return {
        f"fieldsplit_{field}_{key}": value
        for field, options in enumerate(preconditioners)
        for key, value in {"ksp_type": "preonly", **options}.items()
    }


# For a flux and a pressure. The Schur complement is formed with the diagonal of the flux's mass.
SCHUR = {
    "ksp_type": "gmres",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "full",
    "pc_fieldsplit_schur_precondition": "selfp",
    **fieldsplit({"pc_type": "jacobi"}, boomeramg(agg_nl=1)),
}


def krylov(options, A, P=None):
    """A KSP that raises if it does not converge. Nested matrices are split by their fields."""
    prefix = next(PREFIXES)
    ksp, database = PETSc.KSP().create(A.comm), PETSc.Options(prefix)
    defaults = {"ksp_rtol": TOLERANCE, "ksp_max_it": 2000, "ksp_error_if_not_converged": True}
    for key, value in (defaults | options).items():
        database[key] = value
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(A, P)
    if A.getType() == "nest":
        ksp.getPC().setType("fieldsplit")
        ksp.getPC().setFieldSplitIS(*((str(i), rows) for i, rows in enumerate(A.getNestISs()[0])))
    ksp.setFromOptions()
    return ksp


def solution(ksp, load):
    b = PETSc.Vec().createWithArray(load, comm=MPI.COMM_SELF)
    x = b.duplicate()
    ksp.solve(b, x)
    return x.array.copy()
