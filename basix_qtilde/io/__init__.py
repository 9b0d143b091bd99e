"""Meshes in, fields out."""

from basix_qtilde.io.fields import write
from basix_qtilde.io.meshes import read_mesh

__all__ = ["read_mesh", "write"]
