"""Forecasts each frame of a fixed camera, and scores the error."""

from zoo.detectors.convlstm.detector import Autoencoder, ConvLSTM

__all__ = ["Autoencoder", "ConvLSTM"]
