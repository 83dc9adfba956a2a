"""What the numba and CUDA back ends share."""
