"""The demo: a simulated plant, every detector at work on it, and one report."""
