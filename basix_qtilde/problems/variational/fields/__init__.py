"""A preconditioner for each field that is left after the elimination, and their joining."""
