"""Forecasts a fixed camera's frame from the time and earlier frames, for ConvLSTM and Glow.

`base.ForecastingDetector` has the settings and the training step of both detectors. Its network is
`network.Forecaster`: an encoder from `encoders`, an LSTM over the window of earlier frames that
`context` selects, and a decoder. `augment` puts synthetic faults into that context in training.
`scales` puts the detectors' several error measures on one scale.
"""
