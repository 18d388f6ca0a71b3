"""How far a fit can be trusted: its warnings, and its sensitivity to other choices."""
