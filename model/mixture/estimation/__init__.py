"""The likelihood of a partition, its maximum, and classification EM."""
