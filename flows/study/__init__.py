"""The study file, its scaffold, and what a study's result depends on."""
