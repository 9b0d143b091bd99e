"""Darcy flow."""
