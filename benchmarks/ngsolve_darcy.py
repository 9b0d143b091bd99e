"""The Darcy problem in NGSolve: hybridised Raviart–Thomas, condensed."""

import functools
import math

import ngsolve as ng
from ngsolve import x, y, z
from ngsolve.krylovspace import CGSolver
from ngsolve.meshes import MakeStructured3DMesh

from benchmarks.worker import TOLERANCE, Stopwatch, over_sizes, roughened, serve

PRECONDITIONERS = {
    "BDDC": ("bddc", {"inverse": "sparsecholesky"}),
    "BDDC, AMG on its coarse space": ("bddc", {"coarsetype": "h1amg"}),
}


def darcy(r, cells, solver, rough=False):
    ng.SetNumThreads(1)
    ng.SetHeapSize(100_000_000)
    c, s = ng.cos(x * y), ng.sin(x * y)
    K = ng.CF((x**2 + (y + 2) ** 2, 0, c, 0, z**2 + 2, s, c, s, (y + 1) ** 2), dims=(3, 3))
    pressure = ng.sin(math.pi * x) * ng.sin(math.pi * y) * ng.sin(math.pi * z) * ng.exp(x + y)
    flux = -K * ng.CF(tuple(pressure.Diff(axis) for axis in (x, y, z)))
    source = sum(flux[i].Diff(axis) for i, axis in enumerate((x, y, z))).Compile()
    resistance, normal = ng.Inv(K).Compile(), ng.specialcf.normal(3)
    volume = ng.dx(intrules={ng.HEX: ng.IntegrationRule(ng.HEX, 2 * r + 1)})
    for count in (2, cells):
        mapping = functools.partial(roughened, cells=count) if rough else None
        mesh = MakeStructured3DMesh(hexes=True, nx=count, mapping=mapping)
        with Stopwatch() as watch:
            pressures = ng.L2(mesh, order=r - 1, lowest_order_wb=False)
            fluxes = ng.HDiv(mesh, order=r - 1, RT=True, discontinuous=True)
            space = fluxes * pressures * ng.FacetFESpace(mesh, order=r - 1, dirichlet=".*")
            (u, p, trace), (v, q, test) = space.TnT()
            a = ng.BilinearForm(space, condense=True, symmetric=True)
            a += (-(resistance * u) * v + p * ng.div(v) + ng.div(u) * q) * volume
            a += -(trace * v * normal + u * normal * test) * ng.dx(element_boundary=True)
            kind, flags = PRECONDITIONERS[solver]
            preconditioner = ng.Preconditioner(a, kind, **flags)
            a.Assemble()
            load, solution = (
                ng.LinearForm(source * q * volume).Assemble().vec,
                ng.GridFunction(space),
            )
            load.data += a.harmonic_extension_trans * load
            cg = CGSolver(a.mat, preconditioner.mat, tol=TOLERANCE, maxiter=2000)
            solution.vec.data = cg * load
            solution.vec.data += a.harmonic_extension * solution.vec
            solution.vec.data += a.inner_solve * load
    gaps = (solution.components[0] - flux.Compile(), solution.components[1] - pressure)
    errors = [
        math.sqrt(ng.Integrate(ng.InnerProduct(gap, gap), mesh, order=2 * r + 3)) for gap in gaps
    ]
    return {
        **watch.result,
        "unknowns": pressures.ndof,
        "iterations": cg.iterations,
        "errors": errors,
    }


darcy_sizes = over_sizes(darcy)

if __name__ == "__main__":
    serve(globals())
