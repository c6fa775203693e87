"""Studies made of whole simulations: the demo, verification, comparisons and the paper."""
