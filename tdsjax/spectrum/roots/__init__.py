"""Every root in a region: contour counts say how many, Newton's method says where."""
