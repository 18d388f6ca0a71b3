"""The defaults of the model's settings, which are the paper's where it has any.

The library, the study file and the commands all take them from here. This imports nothing, so that help stays quick.
"""

from typing import Final

CLUSTERS: Final = (1, 2, 3, 4, 5)
BASELINE: Final = ("exponential", "weibull", "gompertz", "lognormal")
FRAILTY: Final = ("gamma",)
ALGORITHM: Final = "cem"
METHOD: Final = "conditional"
STARTS: Final = 20
TOLERANCE: Final = 1e-05
MAX_ITERATIONS: Final = 500
SEM_ITERATIONS: Final = 400
BURN_IN: Final = 100
MIN_GROUP_SIZE: Final = 1
MIN_CLUSTER_PATIENTS: Final = 30
MIN_CLUSTER_DEATHS: Final = 10
MIN_CLUSTER_DEATH_TIMES: Final = 5
MIN_CLUSTER_SPREAD: Final = 1.0
FALSE_DISCOVERY_RATE: Final = 0.05
BOOTSTRAP: Final = 0
SEED: Final = 0
JOBS: Final = 1
