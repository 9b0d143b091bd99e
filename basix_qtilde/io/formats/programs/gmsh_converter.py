"""Saves an MSH file again, as version 2.2 with no partitions."""

import gmsh


def convert(source: str, target: str, ungrouped: int) -> None:
    """Write every element, with its physical groups, or else with the tag `ungrouped`."""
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
            gmsh.model.addPhysicalGroup(dim, loose, ungrouped)
    gmsh.option.setNumber("Mesh.MshFileVersion", 2.2)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.write(target)
    gmsh.finalize()
