"""Anomaly detection for energy assets, in JAX. `__init__.pyi` lists the whole public API."""

import lazy_loader

# Each name is imported at its first use, so that `zoo --help` need not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
