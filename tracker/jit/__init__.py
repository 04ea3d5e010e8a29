"""All that knows Numba: compiling, caching, and passing state to kernels."""
