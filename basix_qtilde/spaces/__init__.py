"""Q̃_r Λ^k and Q_r^- Λ^k on a mesh: bases, loads, traces and points."""
