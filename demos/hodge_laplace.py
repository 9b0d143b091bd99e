"""The Hodge Laplace problem for k-forms, with natural boundary conditions.

Find σ, u and a harmonic p with σ = δu and dσ + δdu + p = f, and u orthogonal to the harmonic forms.

On the unit box, each component of the exact u is a product of sines along its own axes and cosines
across them, so f = n π² u. The table gives L2 errors and their orders, which are r or better.
With --mesh, the problem is solved once on that mesh, for a smooth f.
"""

import math

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh as dmesh

import basix_qtilde as qt
import common
from common import norm, say

COMM = MPI.COMM_WORLD


def d(u, n, k):
    return ufl.grad(u) if k == 0 else ufl.curl(u) if (k, n) != (2, 3) else ufl.div(u)


def exact_solution(x, n, k):
    sines, cosines = ([f(np.pi * x[i]) for i in range(n)] for f in (ufl.sin, ufl.cos))
    if k in (0, n):
        return math.prod(sines if k else cosines)
    own, other = (sines, cosines) if k == 1 else (cosines, sines)
    return ufl.as_vector(
        [(c + 1) * math.prod(own[i] if i == c else other[i] for i in range(n)) for c in range(n)]
    )


def errors_on(mesh, n, k, r):
    u = exact_solution(ufl.SpatialCoordinate(mesh), n, k)
    problem = qt.HodgeLaplaceProblem(mesh, k, r, n * np.pi**2 * u)
    sigma_h, u_h, _ = fields = problem.solve()
    gaps = {"u": u - u_h}
    if k > 0:
        gap = (-ufl.grad(u) if k == n else -ufl.div(u) if k == 1 else ufl.curl(u)) - sigma_h
        gaps.update(sigma=gap, dsigma=ufl.div(gap) if k == n else d(gap, n, k - 1))
    if k < n:
        gaps.update(du=d(u - u_h, n, k))
    return {name: norm(mesh, gap, 2 * r + 3) for name, gap in gaps.items()}, problem, fields


def convergence(n, k, r, levels, output):
    say(f"Hodge Laplace problem: n = {n}, k = {k}, r = {r}, on {COMM.size} rank(s)")
    table, sizes = [], 2 ** np.arange(levels) * (4 if n == 2 else 2)
    for cells in sizes:
        if n == 2:
            mesh = dmesh.create_unit_square(COMM, cells, cells, dmesh.CellType.quadrilateral)
        else:
            mesh = dmesh.create_unit_cube(COMM, cells, cells, cells, dmesh.CellType.hexahedron)
        errors, problem, fields = errors_on(mesh, n, k, r)
        if not table:
            say(
                "  1/h  unknowns" + "".join(f"{name:>11}  rate" for name in errors) + "  iterations"
            )
        table.append(list(errors.values()))
        size = fields[1].function_space.dofmap.index_map.size_global
        say(f"{cells:5d}{size:10d}{common.with_rates(table)}{problem.iterations:12d}")
    if COMM.rank == 0:
        figure, (axes,) = common.panels(1, 5.0, 3.5)
        axes.loglog(sizes, table, "o-", label=list(errors))
        axes.set_xscale("log", base=2)
        axes.set(xlabel="1 / h", ylabel="L2 error", title=f"n = {n}, k = {k}, r = {r}")
        axes.legend()
        common.save(figure, output / "hodge_laplace.png")
    return fields


def on_file(path, k, r):
    mesh = qt.read_mesh(path, COMM).mesh
    n = mesh.topology.dim
    k = n - 1 if k is None else k
    size = max(COMM.allgather(np.abs(mesh.geometry.x).max(initial=0)))

    def f(x):
        x = x / size
        return np.array([1 - np.sin(3 * x[1]), np.sin(3 * x[0]), x[2]])[: n if 0 < k < n else 1]

    problem = qt.HodgeLaplaceProblem(mesh, k, r, f)
    fields = problem.solve()
    say(f"{path}: {mesh.topology.index_map(n).size_global} cells, n = {n}, k = {k}, r = {r}")
    say(f"iterations: {problem.iterations}")
    say(f"harmonic forms: {len(qt.harmonic_forms(mesh, k, 1))}")
    for field in filter(lambda field: field is not None, fields):
        say(f"norm of {field.name}: {norm(mesh, field, 2 * r + 2):.6e}")
    return fields


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--dim", type=int, choices=(2, 3), default=3, help="n; a file has its own")
    parser.add_argument("-k", "--k", type=int, help="the degree of the form; n - 1 by default")
    parser.add_argument("-r", "--r", type=int, default=2, help="the polynomial degree")
    parser.add_argument("--levels", type=int, choices=range(1, 9), default=4, help="meshes to use")
    parser.add_argument("--mesh", help="a file of quadrilaterals or hexahedra")
    args = parser.parse_args()
    if args.mesh:
        fields = on_file(args.mesh, args.k, args.r)
    else:
        k = args.dim - 1 if args.k is None else args.k
        fields = convergence(args.dim, k, args.r, args.levels, args.output)
    say(f"Wrote {qt.write(args.output / 'hodge_laplace.pvd', *fields)}, for ParaView")


if __name__ == "__main__":
    common.run(main)
