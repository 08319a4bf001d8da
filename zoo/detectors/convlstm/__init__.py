"""Forecasts each frame of a fixed camera, and scores the error (ForecastAD).

`detector` has the loss and the score, on the network of `zoo.nets.forecasting`. `whitening` has the
default score, which weighs each part of the error against its size on normal frames.
"""

from zoo.detectors.convlstm.detector import Autoencoder, ConvLSTM

__all__ = ["Autoencoder", "ConvLSTM"]
