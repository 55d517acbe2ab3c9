"""The bridge to CVXPY: its reduced problem as a `Model`, and a solver and a layer on that."""

try:
    import cvxpy  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "jaxset.cvxpy and both CvxpyLayers need CVXPY. Install the extra: "
        "pip install 'jaxset[cvxpy]'",
        name="cvxpy",
    ) from error
