"""Functions as VTK files, for ParaView."""
