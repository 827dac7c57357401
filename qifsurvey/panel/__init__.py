"""Turn a user's columns into one checked, sorted, immutable panel."""
