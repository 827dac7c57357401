"""The variance of a total, replicate weights and degrees of freedom."""
