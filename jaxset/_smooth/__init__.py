"""Minimise a caller's function over a polyhedron."""
