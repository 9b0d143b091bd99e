"""Each block's route: the kernels while they match DOLFINx, and else its assembly."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.common import Timer
from petsc4py import PETSc

from basix_qtilde.domain.mesh import Domain
from basix_qtilde.parallel.collective import anywhere, warn
from basix_qtilde.problems.variational.block_system import BlockSystem
from basix_qtilde.problems.variational.builder import Builder
from basix_qtilde.problems.variational.plain import PlainRoute
from basix_qtilde.problems.variational.reading import Reading, Refusal
from basix_qtilde.problems.variational.sample import Sample, mismatch
from basix_qtilde.problems.variational.user_forms import BilinearForm, Block
from basix_qtilde.solvers.refinement import scrambled

_MATCH = 1e-10  # between a kernel and DOLFINx, beside the rounding of the mesh's coordinates
_COSTLY = 2e6  # entries of element matrices on a rank, which take about a tenth of a second


class Routes:
    """Holds a user's system, and keeps it up to date and true to DOLFINx.

    Args:
        fixed: For each field, a local mask of the DOFs that conditions fix.
    """

    def __init__(self, a: BilinearForm, fixed: Sequence[np.ndarray]) -> None:
        self._a, self._unknowns, self._plain = a, a.unknowns, PlainRoute(a)
        self._reading = Reading(a, self._plain.is_lumped)
        self._refused, self._has_warned = dict(self._reading.unread), False
        self._samples: dict[Block, Sample] = {}
        self._probes: dict[int, fem.Function] = {}
        mesh = a.unknowns.spaces[self._reading.groups[0][0]].mesh
        self._domain = Domain(mesh) if PETSc.ScalarType == np.float64 else None
        for vectors, form in a.forms.items():
            if not self._domain:
                refusal = Refusal(f"the kernels need float64, not {np.dtype(PETSc.ScalarType)}")
            elif isinstance(form, ufl.Form) and _meshes(form) != {mesh.ufl_domain()}:
                refusal = Refusal("its form involves another mesh")
            else:
                continue
            self._refused |= dict.fromkeys(a.blocks_of(vectors), refusal)
        self._build(fixed)

    def _build(self, fixed: Sequence[np.ndarray]) -> None:
        built = Builder(
            self._plain, self._reading, fixed, domain=self._domain, refused=self._refused
        )
        self.system, self._routes = built.system, built.routes
        self._checked: set[Block] = set()

    def refresh(self, fixed: Sequence[np.ndarray]) -> BlockSystem:
        """Follow the coefficients, the mesh and the conditions. The system may be a new one."""
        pairs, domain = zip(fixed, self.system.public_fixed, strict=True), self._domain
        is_same = not anywhere(self._unknowns.comm, not all(np.array_equal(*x) for x in pairs))
        if not is_same or (domain and domain.has_moved()):
            self._domain = domain and Domain(domain.mesh)
            try:
                self._build(fixed)
            except BaseException:
                self._domain = domain  # so that the next call builds again
                raise
        self.system.refresh()
        while refusals := self._check():
            self._refused |= refusals
            self._build(fixed)
            self.system.refresh()
        self._warn_of_cost()
        return self.system

    def _check(self) -> dict[Block, Refusal]:
        """The blocks that differ from DOLFINx's, in the forms whose coefficients have changed."""
        refusals: dict[Block, Refusal] = {}
        with Timer("qtilde: check against DOLFINx"):
            self._columns: dict[int, tuple[np.ndarray, list[np.ndarray]]] = {}
            for vectors, form in self._a.forms.items():
                blocks = self._a.blocks_of(vectors)
                # A block that we did not find in the form is a reading too.
                read = [b for b in blocks if b not in self._routes or self._routes[b].is_read]
                if not (read and isinstance(form, ufl.Form)):
                    continue
                sample = self._sample(vectors, form)
                if vectors not in self._checked or sample.watch.changed():
                    refusals |= self._compare(sample, read)
                    self._checked.add(vectors)
                    sample.watch.note()
            self._columns.clear()
        if refusals:
            self._checked.clear()
        return refusals

    def _sample(self, vectors: Block, form: ufl.Form) -> Sample:
        (row, column), unknowns = vectors, self._unknowns
        if column not in self._probes:
            self._probes[column] = fem.Function(unknowns.vector_spaces[column], dtype=np.float64)
        if vectors not in self._samples:
            x, halo = self._probes[column], unknowns.vector_halos[row]
            self._samples[vectors] = Sample(form, x, halo, self._a.compiler)
        return self._samples[vectors]

    def _column(self, field: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """Random values of a field, and the system's product with them."""
        if field not in self._columns:
            system, halo = self.system, self._unknowns.halos[field]
            number, place = system.homes[field]
            values = halo.extend(scrambled(np.ones(halo.owned)))
            x = system.bases[number].from_public(values, place)
            self._columns[field] = values, system.column(field, x)
        return self._columns[field]

    def _compare(self, sample: Sample, blocks: Sequence[Block]) -> dict[Block, Refusal]:
        unknowns, cells, refusals = self._unknowns, sample.draw(), {}
        assert self._domain is not None
        for j in dict.fromkeys(j for _, j in blocks):
            values, product = self._column(j)
            sample.x.x.array[:] = 0
            unknowns.put(j, values, sample.x.x.array)
            expected = sample.product()
            for i in (i for i, column in blocks if column == j):
                found = self.system.to_public_load(product, i)
                gap = mismatch(unknowns.spaces[i], cells, found, unknowns.part(i, expected))
                gap = unknowns.comm.allreduce(gap, MPI.MAX)
                if gap > _MATCH and gap > _MATCH + 100 * self._domain.resolution:
                    refusals[i, j] = Refusal(
                        f"our reading of it differs from DOLFINx's by {gap:.0e}",
                        "Interpolate its coefficient into a Function, and state its rule",
                    )
        return refusals

    def _warn_of_cost(self) -> None:
        """Once, of the blocks that a user could move to the kernels."""
        advice: dict[Refusal, list[Block]] = {}
        entries, spaces = 0, self._unknowns.spaces
        for block, route in self._routes.items():
            if route.refusal and route.refusal.remedy:
                advice.setdefault(route.refusal, []).append(block)
                (test, trial), topology = (spaces[f] for f in block), spaces[block[0]].mesh.topology
                cells = topology.index_map(topology.dim).size_global
                entries += cells * test.element.space_dimension * trial.element.space_dimension
        if entries > _COSTLY * self._unknowns.comm.size and not self._has_warned:
            self._has_warned = True
            lines = (
                f"For {', '.join(map(str, sorted(blocks)))}, {reason}. {remedy}."
                for (reason, remedy), blocks in advice.items()
            )
            warn(f"DOLFINx assembles some blocks, which is far slower. {' '.join(lines)}")

    def describe(self) -> list[str]:
        """Lines for the solver's view, about each block's route."""
        eliminated = sorted(field for group in self._reading.groups for field in group)
        lines = [f"Fields eliminated node by node: {', '.join(map(str, eliminated))}"]
        for block, route in sorted(self._routes.items()):
            ways = [f"kernels ({', '.join(route.kinds)})"] * bool(route.kinds)
            if route.is_assembled:
                reason = "no kernel has such terms" if not route.refusal else route.refusal.reason
                ways.append(f"assembled by DOLFINx, as {reason}")
            is_checked = route.is_read and self._a.vectors_of(block) in self._checked
            check = "; matches DOLFINx on a sample of cells" * is_checked
            lines.append(f"  Block {block}: {', and the rest '.join(ways)}{check}")
        return lines


def _meshes(form: ufl.Form) -> set[object]:
    return {*form.ufl_domains(), *ufl.domain.extract_domains(form)}
