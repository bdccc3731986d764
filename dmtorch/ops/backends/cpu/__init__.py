"""What the Numba kernels share: compilation, memory, threads and SIMD vectors."""
