"""Section 5 of the paper, done again."""
