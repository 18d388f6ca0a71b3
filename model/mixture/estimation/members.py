"""Who is in which cluster. CEM gives each patient a label, and EM gives each a share in every cluster."""

import numpy as np

from ...numerics.arrays import Array

Members = Array
"""Either labels with the shape (patients,), or shares with the shape (clusters, patients)."""

NO_CLUSTER = -1
"""The label of a patient who is left out."""


def are_shares(members: Members) -> bool:
    return members.ndim == 2


def as_shares(members: Members, clusters: int) -> Array:
    return members if are_shares(members) else (members == np.arange(clusters)[:, None]).astype(float)


def as_labels(members: Members) -> Array:
    """Return each patient's label, or the cluster in which they have their largest share."""
    return classify(members) if are_shares(members) else members


def without(members: Members, left_out: Array) -> Members:
    """Take the marked patients out of every cluster."""
    return members * ~left_out if are_shares(members) else np.where(left_out, NO_CLUSTER, members)


def entropy(members: Members) -> float:
    """Return −Σ r log r over the shares r. It is 0 for labels."""
    return -float(np.vdot(members, np.log(np.maximum(members, 1e-300)))) if are_shares(members) else 0.0


def classify(scores: Array) -> Array:
    """Return each patient's best cluster. With few clusters this is several times faster than `argmax`."""
    best, labels = scores[0], np.zeros(scores.shape[1], dtype=np.int8)
    for cluster in range(1, len(scores)):
        np.maximum(labels, (scores[cluster] > best) * np.int8(cluster), out=labels)
        best = np.maximum(best, scores[cluster])
    return labels.astype(np.int64)
