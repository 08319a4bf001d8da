"""Reads images from folders, zips, manifests and arrays into an `ImageSet`.

`recognition` tells whether a source holds images at all. `reading` then runs these steps:

    files              gives a folder and a zip one interface
    folders, manifest  make a `listing` of the images and their labels, with help from `classes`
    decoding, formats  turn one file into `grey` images, within the `limits`
    cache              does so once for a whole listing, and stores the result on disk
    times              finds times in file names and tags, if no manifest gives any
    pixels             serves the stored images in resized batches

`arrays` is the short way for images that are in memory, and `describe` serves `zoo inspect`.
"""

from zoo.readers.images.arrays import from_arrays
from zoo.readers.images.describe import describe_images
from zoo.readers.images.reading import read_images
from zoo.readers.images.recognition import holds_images

__all__ = ["describe_images", "from_arrays", "holds_images", "read_images"]
