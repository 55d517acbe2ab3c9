"""Black boxes: minimisation on an affine space."""
