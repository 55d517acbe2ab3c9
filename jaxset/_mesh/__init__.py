"""A simplicial boundary: its repair, its geometry, and searches of it in space."""
