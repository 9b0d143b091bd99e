"""H(div) fields on a flat mesh that has three coordinates.

There DOLFINx drops the sign of the Jacobian's determinant, and so turns such a field around on
every mirrored cell. If UFL too counts three coordinates, it does so everywhere. A mesh from
``uniform_refine`` has two for UFL, so only ``Function.eval`` and ``interpolate`` go wrong.
"""

import basix.ufl
import dolfinx.mesh
import ufl
from dolfinx.mesh import Mesh

from basix_qtilde.domain.maps import Proxy
from basix_qtilde.domain.mesh import Domain
from basix_qtilde.domain.wrapped import unwrapped
from basix_qtilde.parallel.collective import anywhere, warn


def _loses_signs(domain: Domain, proxy: Proxy) -> bool:
    if proxy != "hdiv" or domain.mesh.geometry.dim == domain.n:
        return False
    return anywhere(domain.comm, domain.orientation < 0)


def ufl_dimension(mesh: Mesh) -> int:
    """The number of components that a vector has in this mesh's forms."""
    return ufl.SpatialCoordinate(mesh).ufl_shape[0]


def mesh_for(domain: Domain, proxy: Proxy) -> Mesh:
    """The user's mesh, or where it cannot hold this kind of field, a copy with two coordinates."""
    mesh, old = domain.mesh, domain.mesh.geometry
    if ufl_dimension(mesh) == domain.n or not _loses_signs(domain, proxy):
        return mesh
    geometry = dolfinx.mesh.create_geometry(
        old.index_map(), old.dofmaps[0], old.cmaps[0], old.x[:, :2].copy(), old.input_global_indices
    )
    parts = mesh.comm, unwrapped(mesh.topology), unwrapped(geometry)
    element = basix.ufl.blocked_element(basix.ufl.wrap_element(domain.element), (2,))
    return Mesh(type(unwrapped(mesh))(*parts), ufl.Mesh(element))


def require_signs(domain: Domain, proxy: Proxy) -> None:
    """Refuse a user's space whose fields DOLFINx turns around, even in forms."""
    if ufl_dimension(domain.mesh) != domain.n and _loses_signs(domain, proxy):
        raise ValueError(
            "On a mesh with three coordinates, DOLFINx gives H(div) fields the wrong sign on "
            "mirrored cells, which this one has. Make it with 2 coordinates for each point."
        )


def warn_of_signs(domain: Domain, proxy: Proxy, name: str) -> None:
    """Say what is unusual about a Function that goes to the user."""
    if not _loses_signs(domain, proxy):
        return
    cause = "The mesh has three coordinates and mirrored cells, on which DOLFINx"
    if ufl_dimension(domain.mesh) == domain.n:
        warn(
            f"{cause}'s Function.eval and interpolate give an H(div) field the wrong sign. Read "
            f"'{name}' through UFL forms, fem.Expression or basix_qtilde.write, which are right."
        )
    else:
        warn(
            f"{cause} gives an H(div) field the wrong sign. So '{name}' is on a copy of the mesh "
            "with two coordinates, which is its function_space.mesh."
        )
