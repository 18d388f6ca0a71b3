"""From a frame to typed arrays: the outcome, the columns and the formulas."""
