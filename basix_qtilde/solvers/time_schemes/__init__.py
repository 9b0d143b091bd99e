"""Explicit schemes for the wave operator, and the limits on their steps."""
