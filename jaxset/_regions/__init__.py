"""What a feasible set is."""
