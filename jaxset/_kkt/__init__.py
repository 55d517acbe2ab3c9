"""The KKT solvers, which minimise a quadratic on the affine space of a set, and their refinement.

    P x + C'y = top,    C x = bottom on the held rows,    y = 0 on the others

Each of `table`, `principal`, `projection`, `shared` and `regularised` has a `prepare`, which does
what holds for every set, and a `factor`, which gives the function that solves on one. The last
takes any P, and gives each row a weight in place of a flag. The others' solves need a definite P.
"""
