"""The rescue for small problems: rounds of the greedy order, for any P and any status."""
