"""Meshes in, fields out."""

from basix_qtilde.io.output.writer import write
from basix_qtilde.io.reader import read_mesh

__all__ = ["read_mesh", "write"]
