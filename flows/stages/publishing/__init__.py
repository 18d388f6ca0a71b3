"""The stages after the fit, which only a run that is to be published goes through."""
