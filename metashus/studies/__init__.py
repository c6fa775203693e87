"""Studies that run many simulations: the demos, verification, comparisons and the paper."""
