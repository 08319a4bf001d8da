"""The entry point that an editable install of release 0.1.0 still calls."""

from zoo.cli.main import main, run

__all__ = ["main", "run"]
