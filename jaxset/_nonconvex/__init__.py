"""Minimise over a `Solid`."""
