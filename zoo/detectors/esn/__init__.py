"""The block-based binary echo state network, which finds leaks with a fixed camera.

`base` has the pipeline for a batch of frames. `binarising` cuts the `zone` of interest into binary
blocks, and `camera` sets black and frozen frames aside. A reconstructor reproduces each block: in
`detector` it is the echo state network of `network`, and in `baselines` a stored image.
`evaluators` turn the wrongly reproduced pixels into a score. `settings` has the shared settings.
"""

from zoo.detectors.esn.detector import ESN

__all__ = ["ESN"]
