"""A model for each asset of a fleet, all stepped together."""
