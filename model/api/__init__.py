"""What a user touches: the estimator, the comparison of hospitals, and the analysis that joins the two."""
