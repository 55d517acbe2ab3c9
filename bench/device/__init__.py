"""Check and time jaxset on whatever device JAX has, within a given time.

`cases` lists what is run, `trials` makes each call, `judges` knows the answers, and `peers` has the
other solvers. `measure` fills one row of the table, in a process that `workers` looks after.
"""
