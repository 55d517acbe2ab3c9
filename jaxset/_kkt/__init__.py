"""The KKT solvers, which minimise a quadratic on the affine space of a set, and their refinement.

    P x + C'y = top,    C x = bottom on the held rows,    y = 0 on the others

There are four: `table`, `cholesky`, `shared` and `regularised`. Each has a `prepare`, which does
what holds for every set, and a `factor`, which gives the function that solves on one. The first
three need a definite P. The last takes any, and gives each row a weight in place of a flag.
"""
