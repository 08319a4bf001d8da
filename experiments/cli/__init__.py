"""Where the `zoo` command was in release 0.1.0."""
