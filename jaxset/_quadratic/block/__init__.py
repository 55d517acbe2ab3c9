"""The block order on a batch: one driver for shared matrices, and one for a problem's own."""
