"""Fused, threaded SIMD kernels, compiled by numba."""
