"""A program that saves an MSH file again in the plain form that meshio reads."""

import sys

NO_GMSH = 3
UNGROUPED = 2**31 - 1


def convert(source: str, target: str) -> None:
    """Write every element of `source` to `target`, with its physical groups."""
    try:
        import gmsh
    except (ImportError, OSError, AttributeError) as error:
        print(error, file=sys.stderr)
        sys.exit(NO_GMSH)

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.merge(source)
    gmsh.model.mesh.unpartition()
    # Version 2.2 keeps either the groups or the elements outside them, so those get a group too.
    for dim in (2, 3):
        entities = gmsh.model.getEntities(dim)
        loose = [
            tag for _, tag in entities if not len(gmsh.model.getPhysicalGroupsForEntity(dim, tag))
        ]
        if loose:
            gmsh.model.addPhysicalGroup(dim, loose, UNGROUPED)
    gmsh.option.setNumber("Mesh.MshFileVersion", 2.2)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.write(target)
    gmsh.finalize()


if __name__ == "__main__":
    convert(*sys.argv[1:])
