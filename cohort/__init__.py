"""Code lists, cohort rules, attrition and the synthetic extract. Every name here is internal."""
