"""The mathematics of state estimation, on arrays. It sees readings, never ground truth."""
