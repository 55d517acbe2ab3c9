"""The command line, `python -m jaxset`."""
