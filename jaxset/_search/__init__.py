"""Which set of rows to test next: one order of search in each file, and nothing else."""
