"""The one use of DOLFINx's private attribute, for three things that 0.11 has no public way to do.

A ``Mesh`` is made from a topology and a geometry only by its C++ class. A ``DirichletBC`` gives
its space as a C++ object, which ``FunctionSpace.contains`` does not take. A ``Form`` shows its
coefficients and its integration domains only in C++.
"""

from typing import Any


def unwrapped(wrapper: Any) -> Any:
    """The C++ object behind one of DOLFINx's Python objects. A C++ object is returned as it is."""
    return getattr(wrapper, "_cpp_object", wrapper)
