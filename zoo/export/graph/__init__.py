"""A whole model as one JAX function: what the host does around a detector, in 32 bits.

The number of samples is symbolic throughout, so nothing here may call `len` on an input.
"""
