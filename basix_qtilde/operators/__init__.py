"""Node blocks, the lumped mass, d, the condensed Laplacian S, and the wave operator."""
