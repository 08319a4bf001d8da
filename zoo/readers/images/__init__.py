"""Reads images.

`files` hides whether they are in a folder or a zip. `manifest` and `folders` make a `Listing` of
which images there are and what is known of each. `decoding` and `formats` turn one file into grey
arrays, `cache` does so once for a whole listing, and `pixels` hands the arrays out in batches.
"""

from zoo.readers.images.arrays import from_arrays
from zoo.readers.images.describe import describe_images
from zoo.readers.images.reading import ImageSource, read_images
from zoo.readers.images.recognition import holds_images

__all__ = ["ImageSource", "describe_images", "from_arrays", "holds_images", "read_images"]
