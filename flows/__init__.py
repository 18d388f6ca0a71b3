"""The study file, and the stages and Prefect flow that join the other parts. Every name here is internal."""
