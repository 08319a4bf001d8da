"""From scores to thresholds: risks, xLTT, classic rules, and the drift check."""
