"""Flax networks, and the parts of training that several image detectors share.

A detector first passes its batch through `batches.complete_batch`. `layers` has convolution and
batch normalisation, from which `resnet` and `forecasting` are built; `pretrained` loads published
weights into a ResNet. `views` augments images, and `descent` takes the gradient step.
"""
