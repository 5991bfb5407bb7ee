"""optax links, the optimisers built from them, and the loop that drives VISTA to convergence."""
