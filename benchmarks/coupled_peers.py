"""The coupled problems in DOLFINx's standard elements of the same order, under hypre.

Each route works on any mesh of hexahedra, and has the fastest settings of a sweep. It returns its
KSP and the work of the load, by which its accuracy is compared with ours.
"""

from mpi4py import MPI  # noqa: F401  (it must load before DOLFINx)

import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from petsc4py import PETSc

from benchmarks import coupled_forms as forms
from benchmarks import sub_cells
from benchmarks.problems import cube
from benchmarks.stock_hypre import RIESZ_SOLVERS, attach_derivatives, de_rham, mass
from benchmarks.stock_solvers import (
    SCHUR,
    aij,
    boomeramg,
    fieldsplit,
    gauss,
    krylov,
    lobatto,
    matrix,
    nest,
    solution,
    vector,
)
from benchmarks.worker import Stopwatch, serve

TRIANGULAR = {"ksp_type": "gmres", "ksp_gmres_restart": 100, "pc_fieldsplit_type": "multiplicative"}
OWN_SCHUR = {**SCHUR, "ksp_gmres_restart": 100, "pc_fieldsplit_schur_precondition": "a11"}


def _arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def _free(V, bc):
    """The diagonal matrix that zeroes the fixed DOFs."""
    free = np.ones(V.dofmap.index_map.size_local * V.dofmap.bs)
    free[bc.dof_indices()[0]] = 0
    return sp.diags(free)


def _fixed(free):
    return sp.diags(1 - free.diagonal())


def _work(ksp, *loads):
    load = np.concatenate(loads)
    return ksp, load @ solution(ksp, load)


def _through_diagonal(B, M):
    return B @ sp.diags(1 / M.diagonal()) @ B.T


def _flow(mesh, r, resistance, walls):
    """The mass and the divergence of Raviart–Thomas fluxes, and the space of the pressure."""
    V = fem.functionspace(mesh, sub_cells.element(2, r))
    Q = fem.functionspace(mesh, sub_cells.pressure_element(r))
    (u, v), bcs = _arguments(V), [forms.held(V, walls)]
    M = matrix(ufl.dot(resistance * u, v) * lobatto(r + 1), bcs)
    M += np.median(M.diagonal()) * _fixed(_free(V, bcs[0]))
    return M, matrix(ufl.div(u) * ufl.TestFunction(Q) * gauss(r), bcs), Q


def closed_box(mesh, r):
    M, B, Q = _flow(mesh, r, ufl.inv(forms.TENSOR[3]), lambda x: x[0] < np.inf)
    load = vector((ufl.SpatialCoordinate(mesh)[0] - 0.5) * ufl.TestFunction(Q) * gauss(r))
    # The sources balance, so no pressure is fixed: the level does not change the work.
    ksp = krylov(SCHUR, nest([[M, -B.T], [B, None]]))
    return _work(ksp, np.zeros(M.shape[0]), load)


def _weak_symmetry(mesh, lam, mu, width):
    """Awanou's element: BDM₁ rows, and on each cell a displacement, a rotation and maybe more."""
    cell, variant = mesh.basix_cell(), basix.LagrangeVariant.legendre
    V = fem.functionspace(mesh, basix.ufl.element("BDM", cell, 1, variant))
    U = fem.functionspace(mesh, ("DG", 0, (width,)))
    (s, t), v, bcs = _arguments(V), ufl.TestFunction(U), [forms.held(V, forms.is_top(3))]
    rows = [[ufl.outer(ufl.Identity(3)[i, :], each) for i in range(3)] for each in (s, t)]
    M = [[None] * 3 for _ in range(3)]
    for i, j in zip(*np.triu_indices(3), strict=True):
        form = ufl.inner(forms.compliance(rows[0][j], lam, mu), rows[1][i]) * gauss(3)
        M[i][j] = matrix(form, bcs)
        if i < j:
            M[i][j] -= _fixed(_free(V, bcs[0]))
            M[j][i] = M[i][j].T
    B = []
    for i, row in enumerate(rows[0]):
        term = ufl.div(s) * v[i] + sum(forms.axial(row)[j] * v[3 + j] for j in range(3))
        term += ufl.tr(forms.compliance(row, lam, mu)) * v[6] if width > 6 else 0
        B.append(matrix(term * gauss(2), bcs))
    return sp.block_array(M, format="csr"), sp.hstack(B, format="csr"), U


def _cell_centred(M, B, C, width, load):
    """The Schur complement is formed with the diagonal of M, and its fields coarsen apart."""
    S = aij(-_through_diagonal(B, M) + C)
    S.setBlockSize(width)
    A = nest([[M, B.T], [B, C]])
    P = PETSc.Mat().createNest(
        [[A.getNestSubMatrix(0, j) for j in (0, 1)], [A.getNestSubMatrix(1, 0), S]]
    )
    options = OWN_SCHUR | fieldsplit(
        {"pc_type": "jacobi"}, boomeramg(agg_nl=1, strong_threshold=0.5)
    )
    return _work(krylov(options, A, P), np.zeros(M.shape[0]), load)


def elasticity(mesh, r):
    M, B, U = _weak_symmetry(mesh, *forms.moduli(mesh), 6)
    load = vector(ufl.TestFunction(U)[2] * gauss(1))
    return _cell_centred(M, B, sp.csr_array((len(load),) * 2), 6, load)


def five_field_biot(mesh, r):
    lam, mu, mobility, storage = forms.rock(mesh)
    M, B, U = _weak_symmetry(mesh, lam, mu, 7)
    drag, D, _ = _flow(mesh, r, 1 / mobility, forms.is_sealed(3))
    (p, q), cells = _arguments(U), D.shape[0]
    C = matrix(
        (storage + ufl.tr(forms.compliance(ufl.Identity(3), lam, mu))) * p[6] * q[6] * gauss(1)
    )
    D = sp.kron(sp.eye_array(cells), np.eye(7)[:, 6:]) @ D
    masses, couplings = sp.block_diag([M, -drag], "csr"), sp.hstack([B, D], format="csr")
    # So that each field counts alike in the norm.
    sizes = masses.diagonal(), (_through_diagonal(couplings, masses) + C).diagonal()
    first, second = (sp.diags(abs(each) ** -0.5) for each in sizes)
    blocks = first @ masses @ first, second @ couplings @ first, second @ C @ second
    return _cell_centred(*blocks, 7, second @ vector(2e4 * q[2] * gauss(1)))


def _solid(mesh, degree, lam, mu, clamped):
    """The stiffness of a Lagrange displacement, with its rigid motions."""
    U = fem.functionspace(mesh, ("Q", degree, (3,)))
    (u, v), bc = _arguments(U), forms.held(U, clamped)
    energy = 2 * mu * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + lam * ufl.div(u) * ufl.div(v)
    A = aij(matrix(energy * gauss(degree + 1), [bc]))
    A.setBlockSize(3)
    points = PETSc.Vec().createWithArray(U.tabulate_dof_coordinates().ravel(), bsize=3)
    A.setNearNullSpace(PETSc.NullSpace().createRigidBody(points))
    return A, U, bc


def displacement_alone(mesh, r):
    """Elasticity in Q₁. Its stress is not in equilibrium, and it locks."""
    A, U, bc = _solid(
        mesh,
        r,
        *forms.moduli(mesh),
        lambda x: (x[2] < 1e-9) | (abs(x[:2] - 0.5).max(axis=0) > 0.5 - 1e-9),
    )
    ksp = krylov({"ksp_type": "cg", **boomeramg(agg_nl=1)}, A)
    return _work(ksp, _free(U, bc) @ vector(ufl.TestFunction(U)[2] * gauss(2)))


def biot(mesh, r):
    """Block triangular, with the fixed-stress term in the pressure's block."""
    lam, mu, mobility, storage = forms.rock(mesh)
    A, U, bc = _solid(mesh, r + 1, lam, mu, lambda x: x[2] < 1e-9)
    M, B, Q = _flow(mesh, r, 1 / mobility, forms.is_sealed(3))
    p, q = _arguments(Q)
    D = matrix(ufl.div(ufl.TrialFunction(U)) * q * gauss(r + 1), [bc])
    C, fixed_stress = (matrix(w * p * q * gauss(r)) for w in (storage, 1 / (lam + 2 * mu / 3)))
    S = C + fixed_stress + _through_diagonal(B, M)
    # So that each field counts alike in the norm.
    typical = np.median(A.getDiagonal().array)
    z, y = (np.sqrt(typical / np.median(each.diagonal())) for each in (M, S))
    blocks = [[A, None, -y * D.T], [None, z * z * M, -y * z * B.T], [y * D, y * z * B, y * y * C]]
    P = [*blocks[:2], [*blocks[2][:2], y * y * S]]
    cycles = boomeramg(agg_nl=1), {"pc_type": "jacobi"}, boomeramg()
    ksp = krylov(TRIANGULAR | fieldsplit(*cycles), nest(blocks), nest(P))
    load = _free(U, bc) @ vector(-2e4 * ufl.TestFunction(U)[2] * gauss(r + 1))
    return _work(ksp, load, np.zeros(sum(B.shape)))


def eddy_currents(mesh, r):
    """Nédélec's elements under AMS, which acts on the low-order-refined matrix."""
    (V, d), dx = de_rham(mesh, 2, r), lobatto(r + 1)
    (u, v), free = _arguments(V[1]), _free(V[1], forms.held(V[1]))
    M, W = matrix(forms.conductivity(mesh) * ufl.dot(u, v) * dx), mass(V[2], 2, r, dx)
    curl = d[1] @ free
    A, P = (
        aij(free @ M @ free + curl.T @ (W @ curl) + _fixed(free))
        for M, W in ((M, W), (sp.diags(M.diagonal()), sp.diags(W.diagonal())))
    )
    ksp = krylov({"ksp_type": "cg", **RIESZ_SOLVERS[1]}, A, P)
    attach_derivatives(ksp.getPC(), 1, d, V[0].tabulate_dof_coordinates())
    return _work(ksp, free @ vector(forms.coil(mesh, v) * gauss(r + 1)))


def brinkman(mesh, r):
    """Vassilevski and Villa's augmented Lagrangian, under AMS and ADS on the refined matrices."""
    (V, d), dx, drag = de_rham(mesh, 3, r), lobatto(r + 1), forms.in_layer(mesh, 1e4, 0.0)
    (u, v), free = _arguments(V[2]), _free(V[2], forms.held(V[2], forms.is_wall(3)))
    M = {j: mass(V[j], j, r, dx) for j in (1, 2, 3)}
    shift, penalty = 100, 1e4  # the least drag in the norms, and the weight of the divergence
    porous, curl, B = matrix(drag * ufl.dot(u, v) * dx), free @ M[2] @ d[1], d[2] @ free
    W = sp.diags(penalty * M[3].diagonal())
    held = sp.diags((porous.diagonal() + shift * M[2].diagonal()) * free.diagonal())
    inverse = sp.diags(
        free.diagonal() * M[2].diagonal() ** 2 / (held.diagonal() + 1 - free.diagonal())
    )
    penalised = B.T @ W @ B + _fixed(free)
    A = [[M[1], curl.T, None], [curl, -free @ porous @ free - penalised, B.T], [None, B, None]]
    P = [
        sp.diags(M[1].diagonal()) + d[1].T @ inverse @ d[1],
        held + penalised,
        sp.diags(1 / W.diagonal()),
    ]
    P = [[each if i == j else None for j in range(3)] for i, each in enumerate(P)]
    options = {"ksp_type": "minres", "pc_fieldsplit_type": "additive"}
    options |= fieldsplit(*RIESZ_SOLVERS[1:], {"pc_type": "jacobi"})
    ksp = krylov(options, nest(A), nest(P))
    ksp.getPC().setUp()
    for j, block in enumerate(ksp.getPC().getFieldSplitSubKSP()[:2], start=1):
        attach_derivatives(block.getPC(), j, d, V[0].tabulate_dof_coordinates())
    load = -free @ vector(forms.inflow(mesh, v) * ufl.ds(degree=2 * r))
    return _work(ksp, np.zeros(M[1].shape[0]), load, np.zeros(B.shape[0]))


def run(name, r, cells):
    for mesh in map(cube, (3, cells)):
        with Stopwatch() as watch:
            ksp, work = globals()[name](mesh, r)
    return {**watch.result, "iterations": ksp.its, "work": abs(work)}


if __name__ == "__main__":
    serve(globals())
