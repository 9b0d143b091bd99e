"""The checked mesh: its geometry, the numbering of DOFs, its boundary and its topology."""
