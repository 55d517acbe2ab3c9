"""Read a caller's arguments into a `Problem`, and measure points against its rows."""
