"""Operators on a distributed mesh: DOF maps, the lumped mass, d, and the condensed Laplacian."""
