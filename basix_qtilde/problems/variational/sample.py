"""DOLFINx's own product with a form on a sample of cells, which a kernel has to match."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import ufl
from dolfinx import fem

from basix_qtilde.coefficients.watch import Watch
from basix_qtilde.domain.wrapped import unwrapped
from basix_qtilde.parallel.halo import Halo
from basix_qtilde.problems.variational.user_forms import Compiler

_DRAWN = 3  # entities of each integral, on each rank


def _integrals(form: fem.Form) -> Iterator[tuple[Any, int, Any, np.ndarray]]:
    """The type, number and UFCx struct of each, and its entities as rows of cells and facets."""
    ufcx = form.ufcx_form
    for kind in form.integral_types:
        width = {fem.IntegralType.cell: 1, fem.IntegralType.interior_facet: 4}.get(kind, 2)
        for number in range(form.num_integrals(kind, 0)):
            struct = ufcx.form_integrals[ufcx.form_integral_offsets[kind.value] + number]
            yield kind, number, struct, unwrapped(form).domains(kind, number).reshape(-1, width)


def _on_cells(form: fem.Form, chosen: np.ndarray) -> fem.Form:
    """A compiled form, restricted to its entities that touch the masked cells."""
    whole, ffi = unwrapped(form), cast(Any, form.module).ffi
    integrals: dict[Any, list[tuple]] = {}
    for kind, number, struct, entities in _integrals(form):
        kernel = int(ffi.cast("uintptr_t", struct.tabulate_tensor_float64))
        active = [i for i in range(len(whole.coefficients)) if struct.enabled_coefficients[i]]
        kept = entities[chosen[entities[:, ::2]].any(axis=1)].ravel()
        integrals.setdefault(kind, []).append((number, kernel, kept, np.array(active, np.int8)))
    data: tuple = (
        whole.coefficients,
        whole.constants,
        whole.needs_facet_permutations,
        [],
        whole.mesh,
    )
    return fem.Form(type(whole)(whole.function_spaces, integrals, *data))


class Sample:
    """Some cells of each of a bilinear form's integrals, and those of its extreme coefficients.

    Args:
        x: The Function that the form is to act on.
        halo: That of the test space.

    Attributes:
        watch: On the form's coefficients.
    """

    def __init__(self, form: ufl.Form, x: fem.Function, halo: Halo, compiler: Compiler) -> None:
        test, trial = form.arguments()
        self.x, self._action, self._halo = x, compiler(ufl.replace(form, {trial: x})), halo
        self._functions, self._dofmap = form.coefficients(), test.ufl_function_space().dofmap
        self.watch = Watch(halo.comm, (each.integrand() for each in form.integrals()))

    def draw(self) -> np.ndarray:
        """Choose the cells, whose rows `product` will have right. Collective."""
        random, cells = np.random.default_rng(0), [np.empty(0, np.int32)]
        for *_, entities in _integrals(self._action):
            cells.append(random.choice(entities[:, 0], min(_DRAWN, len(entities)), replace=False))
        for function in self._functions:
            dofmap = function.function_space.dofmap
            if (sizes := np.abs(function.x.array[dofmap.bs * dofmap.list[:, 0]])).size:
                cells.append(np.array([sizes.argmin(), sizes.argmax()]))
        drawn, dofmap = np.unique(np.concatenate(cells)), self._dofmap
        rows = self._halo.mark(dofmap.bs * dofmap.list[drawn].ravel())[:: dofmap.bs]
        self._restricted = _on_cells(self._action, rows.take(dofmap.list).any(axis=1))
        return drawn

    def product(self) -> np.ndarray:
        """The form times x, as a local array. Collective."""
        y = np.zeros(self._halo.size)
        cast(Any, fem.assemble_vector)(y, self._restricted)
        return self._halo.sum(y)


def mismatch(
    V: fem.FunctionSpace, cells: np.ndarray, found: np.ndarray, expected: np.ndarray
) -> float:
    """The largest difference between two local arrays of V in a cell, over their size there."""
    ours, theirs = (x.reshape(-1, V.dofmap.bs)[V.dofmap.list[cells]] for x in (found, expected))
    gaps, sizes = (np.abs(x).max(axis=(1, 2), initial=0) for x in (ours - theirs, theirs))
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(gaps / sizes, nan=np.inf)[gaps != 0].max(initial=0))
