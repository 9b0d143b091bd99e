"""The Basix elements Q̃_r Λ^k and Q_r^- Λ^k, and the lumped measure. Needs no DOLFINx or MPI."""

from basix_qtilde.elements.families import element, trimmed_element
from basix_qtilde.elements.kind import ElementKind, check_degree
from basix_qtilde.elements.measure import lumped_dx
from basix_qtilde.elements.recognition import identify, identify_nodal

__all__ = [
    "ElementKind",
    "check_degree",
    "element",
    "identify",
    "identify_nodal",
    "lumped_dx",
    "trimmed_element",
]
