"""Data on the host, and the preprocessing that turns it into a detector's batches.

A reader returns a `table.SignalTable` or an `image_set.ImageSet`; `modality` tells them apart.
A model holds one of three immutable preprocessing objects. Each has a `prepare` method that
returns the preprocessing for the samples that follow, along with the detector's input.

    signal_preprocessing  One asset's rows to `Signals`. It uses the `signals` package for
                          counters, angles and states.
    fleet_preprocessing   The same for many assets, with `assets`, `time_steps` and `peer_history`.
    image_preprocessing   Images to `prepared_images`, which loads `Frames` on demand. It uses
                          `operating_days` and `quantisation`.

`batching` cuts batches to one size, and `serialisation` writes arrays into model.json.
`nanoseconds` has the units of time that the readers, findings and reports share.
`zoo.export.graph` repeats the preprocessing in JAX, so a change of rule here is needed there too.
"""
