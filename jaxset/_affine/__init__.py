"""The paper's black boxes for any objective, which minimise it on an affine space."""
