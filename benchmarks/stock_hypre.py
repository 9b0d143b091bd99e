"""The peers under hypre: DOLFINx's standard elements, and SPE10 as a bare two-point matrix."""

from mpi4py import MPI  # noqa: F401  (it must load before DOLFINx)

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from benchmarks import problems, sub_cells
from benchmarks.problems import cube, error, size
from benchmarks.stock_solvers import (
    SCHUR,
    aij,
    boomeramg,
    boundary_dofs,
    fieldsplit,
    gauss,
    krylov,
    lobatto,
    matrix,
    nest,
    pruned,
    solution,
    vector,
)
from benchmarks.worker import Stopwatch, over_sizes, serve
from demos import spe10 as reservoir

# For H(grad), H(curl) and H(div). Cycle 14 treats the three components of a vector field apart.
RIESZ_SOLVERS = [
    boomeramg(),
    {"pc_type": "hypre", "pc_hypre_type": "ams", "pc_hypre_ams_cycle_type": 14},
    {
        "pc_type": "hypre",
        "pc_hypre_type": "ads",
        "pc_hypre_ads_cycle_type": 14,
        "pc_hypre_ads_ams_cycle_type": 14,
    },
]


def _result(watch, ksp, r, fields, exact):
    mesh = fields[1].function_space.mesh
    found = [error(mesh, *pair, r) for pair in zip(fields, exact, strict=True)]
    return {**watch.result, "unknowns": size(fields[1]), "iterations": ksp.its, "errors": found}


def _solve_mixed(ksp, spaces, L):
    """Both fields, for a linear form on the second."""
    fields = [fem.Function(V) for V in spaces]
    first, second = (field.x.array for field in fields)
    first[:], second[:] = np.split(solution(ksp, np.concatenate([first, vector(L)])), [first.size])
    return fields


def divergence(V, Q, r):
    return matrix(ufl.div(ufl.TrialFunction(V)) * ufl.TestFunction(Q) * gauss(r))


def raviart_thomas(r, cells):
    for mesh in map(cube, (2, cells)):
        K, *exact = problems.darcy(mesh)
        with Stopwatch() as watch:
            V = fem.functionspace(mesh, sub_cells.element(2, r))
            Q = fem.functionspace(mesh, sub_cells.pressure_element(r))
            u, v, q = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TestFunction(Q)
            M, B = matrix(ufl.inner(ufl.inv(K) * u, v) * lobatto(r + 1)), -divergence(V, Q, r)
            ksp = krylov(SCHUR, nest([[M, B.T], [B, None]]))
            fields = _solve_mixed(ksp, (V, Q), -ufl.div(exact[0]) * q * gauss(r))
    return _result(watch, ksp, r, fields, exact)


def lagrange(r, cells, rough=False):
    """Continuous pressures of degree r, whose flux -K grad p does not conserve mass."""
    for mesh in (cube(count, rough) for count in (2, cells)):
        K, *exact = problems.darcy(mesh)
        with Stopwatch() as watch:
            V, dx = fem.functionspace(mesh, sub_cells.element(0, r)), lobatto(r + 1)
            p, q, walls = ufl.TrialFunction(V), ufl.TestFunction(V), boundary_dofs(V)
            a = ufl.inner(K * ufl.grad(p), ufl.grad(q)) * dx
            A = aij(matrix(a, [fem.dirichletbc(0.0, walls, V)]))
            load = vector(ufl.div(exact[0]) * q * dx)
            load[walls] = 0
            ksp = krylov({"ksp_type": "cg", **boomeramg(agg_nl=1)}, A)
            pressure = fem.Function(V)
            pressure.x.array[:] = solution(ksp, load)
    return _result(watch, ksp, r, (-K * ufl.grad(pressure), pressure), exact)


lagrange_sizes = over_sizes(lagrange)


def de_rham(mesh, top, r):
    """The spaces of forms up to degree ``top``, and the incidence matrices between them."""
    V = [fem.functionspace(mesh, sub_cells.element(j, r)) for j in range(top + 1)]
    d = [pruned(fem.discrete_gradient(*V[:2]).to_scipy())]
    d.append(pruned(fem.discrete_curl(*V[1:3]).to_scipy()))
    if top == 3:
        d.append(divergence(V[2], fem.functionspace(mesh, sub_cells.pressure_element(r)), r))
    return V, d


def mass(V, j, r, dx):
    product = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V))
    if j == 3:  # Basix does not scale a density by the cell's volume
        return matrix(product / ufl.JacobianDeterminant(V.mesh) ** 2 * gauss(r))
    return matrix(product * dx)


def attach_derivatives(pc, j, d, nodes):
    """What AMS or ADS needs to know of forms of degree j."""
    if j > 0:
        pc.setHYPREDiscreteGradient(aij(d[0]))
        pc.setCoordinates(nodes)
    if j == 2:
        pc.setHYPREDiscreteCurl(aij(d[1]))


def _auxiliary_space_minres(k, A, P, d, nodes):
    """MINRES with one cycle of BoomerAMG, AMS or ADS on each block of P."""
    options = {"ksp_type": "minres", "pc_fieldsplit_type": "additive"}
    ksp = krylov(options | fieldsplit(*RIESZ_SOLVERS[k - 1 : k + 1]), A, P)
    ksp.getPC().setUp()
    for j, block in enumerate(ksp.getPC().getFieldSplitSubKSP(), start=k - 1):
        attach_derivatives(block.getPC(), j, d, nodes)
    return ksp


def hodge(k, r, cells, rule):
    """The mixed method, under the Riesz maps of its two spaces.

    With Lobatto's rule those are formed from the diagonals of the masses, and are as sparse as at
    the lowest order: this is low-order-refined preconditioning.
    """
    dx = {"Gauss": gauss, "Lobatto": lobatto}[rule](r + 1)
    for mesh in map(cube, (2, cells)):
        *exact, f = problems.hodge(mesh, k)
        with Stopwatch() as watch:
            V, d = de_rham(mesh, k + 1, r)
            M = {j: mass(V[j], j, r, dx) for j in (k - 1, k, k + 1)}
            B = -M[k] @ d[k - 1]
            A = nest([[M[k - 1], B.T], [B, -d[k].T @ (M[k + 1] @ d[k])]])
            if rule == "Lobatto":
                M = {j: sp.diags(each.diagonal()) for j, each in M.items()}
            first, second = (M[j] + d[j].T @ (M[j + 1] @ d[j]) for j in (k - 1, k))
            P = nest([[first, None], [None, second]])
            ksp = _auxiliary_space_minres(k, A, P, d, V[0].tabulate_dof_coordinates())
            load = -ufl.inner(f, ufl.TestFunction(V[k])) * gauss(r + 1)
            fields = _solve_mixed(ksp, V[k - 1 : k + 1], load)
    return _result(watch, ksp, r, fields, exact)


def _two_point_matrix(K):
    """The matrix, and each cell's transmissibilities to the two ends in x."""
    numbers = np.arange(K[0].size, dtype=np.int32).reshape(K.shape[:0:-1]).T
    half = 2 * K * (reservoir.CELL.prod() / reservoir.CELL**2)[:, None, None, None]
    A = sp.csr_array((numbers.size,) * 2)
    for axis in range(3):
        t, cell = np.moveaxis(half[axis], axis, 0), np.moveaxis(numbers, axis, 0)
        link = (1 / (1 / t[1:] + 1 / t[:-1])).ravel()
        A += sp.csr_array((link, (cell[1:].ravel(), cell[:-1].ravel())), shape=A.shape)
    A, (inlet, outlet) = A + A.T, np.zeros((2, numbers.size))
    inlet[numbers[0]], outlet[numbers[-1]] = half[0, 0], half[0, -1]
    return sp.diags_array(A.sum(axis=1) + inlet + outlet) - A, inlet, outlet


def spe10(path):
    """Pressure 1 and 0 on the two ends in x. There is no mesh, and no flux field."""
    whole = reservoir.read(path)
    for K in (whole[:, :3, :3, :3], whole):
        with Stopwatch() as watch:
            A, inlet, outlet = _two_point_matrix(K)
            ksp = krylov({"ksp_type": "cg", **boomeramg(agg_nl=1, strong_threshold=0.5)}, aij(A))
            p = solution(ksp, inlet)
    lengths = reservoir.CELL * K.shape[1:]
    effective = outlet @ p * lengths[0] ** 2 / lengths.prod()
    return {**watch.result, "unknowns": p.size, "iterations": ksp.its, "effective": effective}


if __name__ == "__main__":
    serve(globals())
