"""CUDA C++ kernels, launched through CuPy."""
