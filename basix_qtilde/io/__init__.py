"""Meshes in, fields out."""

from basix_qtilde.io.reader import read_mesh
from basix_qtilde.io.writer import write

__all__ = ["read_mesh", "write"]
