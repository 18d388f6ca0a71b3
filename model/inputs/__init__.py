"""From a user's frame to the arrays of a fit."""
