"""Which set of rows to test next: the searches and their parts. None of them gives a status."""
