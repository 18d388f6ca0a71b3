"""The study file, and the stages and Prefect flow that join the other parts.

The flow `pipeline.refresh` is public. Any other name here may change in any release.
"""

__all__: list[str] = []
