"""Gmsh's MSH files."""
