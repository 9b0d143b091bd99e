"""Upper bounds on the frequencies and damping rates of a `WaveOperator`."""

import math

import numpy as np
from petsc4py import PETSc

from basix_qtilde.coefficients.field import Field
from basix_qtilde.coefficients.values import field_shapes
from basix_qtilde.operators.wave import WaveOperator
from basix_qtilde.parallel import sparse
from basix_qtilde.solvers.shell import Operator, Shell
from basix_qtilde.spaces.loads import VolumeLoad

# Lanczos values approach the top eigenvalue from below. After so many steps from a random start,
# the chance of a relative gap above 2% is under 1.65 √N exp(-√0.02 (2 steps - 1)), which is
# 1e-4 for a billion unknowns (Kuczyński and Woźniakowski, 1992).
_STEPS, _MARGIN = 72, 1.02


def _noise(wave: WaveOperator) -> np.ndarray:
    """A load that excites every mode, and depends on positions alone, not on the ranks."""
    space = wave.space
    mixing = np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])[: space.m] / space.domain.diameter

    def chirp(x: np.ndarray) -> np.ndarray:
        return np.sin(1e4 * np.sin(mixing @ x) + 1e3 * np.cos(mixing @ x[::-1]))

    field = Field(space.domain, chirp, "noise", field_shapes(space.m))
    return wave.force(VolumeLoad(space, space.r).vector(field))


def _largest(wave: WaveOperator, operator: Operator, start: np.ndarray) -> float:
    """The largest eigenvalue of M⁻¹ A by CG's Lanczos process. A maps local to owned entries."""
    halo = wave.blocks.halo
    local = np.zeros(halo.size)

    def apply(x: np.ndarray) -> np.ndarray:
        local[: halo.owned] = x
        return operator(halo.forward(local))

    ksp = PETSc.KSP().create(halo.comm)
    ksp.setOperators(Shell(apply).matrix(halo))
    ksp.setType("cg")
    Shell(lambda x: wave.times(wave.inverse(), x)).precondition(ksp.getPC())
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setTolerances(rtol=1e-10, atol=0, divtol=1e100, max_it=_STEPS)
    ksp.setComputeSingularValues(True)
    rhs = sparse.wrap(start, halo)
    ksp.solve(rhs, rhs.duplicate())
    return _MARGIN * ksp.computeExtremeSingularValues()[0] if ksp.its else 0.0


def highest_frequency(wave: WaveOperator) -> float:
    halo, (curl, load) = wave.blocks.halo, (wave.space.layout.zeros(), wave.blocks.layout.zeros())

    def curl_curl(e: np.ndarray) -> np.ndarray:
        return halo.reverse(wave.force(wave.curl(e, curl), load))[: halo.owned]

    return math.sqrt(_largest(wave, curl_curl, halo.reverse(_noise(wave))[: halo.owned]))


def highest_damping(wave: WaveOperator) -> float:
    loss = wave.loss
    assert loss is not None
    return _largest(wave, lambda e: wave.times(loss, e), wave.times(loss, wave.solve(_noise(wave))))
