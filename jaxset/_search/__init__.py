"""Which set of rows to test next."""
