"""The parts that a model is made of: baselines, frailty laws and covariate blocks."""
