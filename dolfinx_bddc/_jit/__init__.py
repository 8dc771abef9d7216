"""Compiling kernels, caching them and calling them: all that leans on numba's private parts."""
