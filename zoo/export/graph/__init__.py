"""A whole model as one JAX function: the detector, and all that the host does around it.

`scorer` defines the interface, and `signals` and `frames` implement it. They repeat the host's
preprocessing (`zoo.data`) and decisions (`zoo.inference`) with these parts:

    precision  float64 results from float32 arithmetic
    clock      gaps and operating days from int32 times
    assets     the constants and detector states of each asset of a fleet
    transform  counters, angles, states and resolutions
    pixels     missing pixels, resizing and quantising

The host's code cannot simply be traced, because it relies on float64, on in-place updates and on
shapes that depend on the data. The tests compare each part with the host's.

The number of samples is symbolic throughout, so nothing here may call `len` on an input.
"""
