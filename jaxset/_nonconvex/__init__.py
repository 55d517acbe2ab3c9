"""Minimise over a mesh or a union, by reducing it to convex problems; with Algorithm 2."""
