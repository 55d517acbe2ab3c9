"""Matrices whose pattern is known while tracing: their products, and their factors."""
