"""Polynomial differential forms and Lee's spaces in any dimension. Needs NumPy only."""

from basix_qtilde.forms.cube import components, entities
from basix_qtilde.forms.polynomial import Form
from basix_qtilde.forms.reference_element import ReferenceElement
from basix_qtilde.forms.spaces import shape_functions, trimmed_space

__all__ = ["Form", "ReferenceElement", "components", "entities", "shape_functions", "trimmed_space"]
