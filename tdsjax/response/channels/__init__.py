"""One entry of a transfer along the imaginary axis, with bounds on its logarithm."""
