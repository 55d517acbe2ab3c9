"""Quadratic programs and projections: choose a route, run a search, and give each a status."""
