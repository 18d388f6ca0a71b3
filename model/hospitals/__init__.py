"""Which hospitals stand out? The risk model, the verdicts, and the charts that follow hospitals in time."""
