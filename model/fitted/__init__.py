"""What is done with a fitted model: predicting, sampling, curves and the summary."""
