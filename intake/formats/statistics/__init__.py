"""The files of SAS, SPSS and Stata. Their declared missing values are blanks, and their labels go with the source."""
