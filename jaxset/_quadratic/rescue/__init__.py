"""The search that always ends: rounds of the greedy order, for any P and any status."""
