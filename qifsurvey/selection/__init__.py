"""Penalties, the path of solutions, and the criteria that choose among them."""
