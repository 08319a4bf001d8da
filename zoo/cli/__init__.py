"""The `zoo` command: one module for each verb."""
