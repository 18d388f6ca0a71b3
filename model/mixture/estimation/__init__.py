"""The likelihood for given members, its maximum, and the algorithms that move the members."""
