"""Write a density once, in Python; get a SIMD kernel with its analytic gradient.

Arithmetic on a `Value` emits LLVM vector instructions, one lane per draw, and records its
derivative. Explicit vectors cannot silently fall back to scalar code, serve float32 and float64
alike, and compile in a fraction of a second, so kernels are built for the CPU at hand and are
never cached on disk.
"""
