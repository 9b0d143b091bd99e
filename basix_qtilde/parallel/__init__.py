"""What ranks do together: errors, exchanges of ghosts, and PETSc objects."""
