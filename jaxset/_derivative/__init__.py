"""The one derivative rule, its smoothing, and the linear solves that it needs."""
