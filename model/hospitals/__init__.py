"""What a fit says about hospitals."""
