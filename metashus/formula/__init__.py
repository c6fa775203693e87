"""Formulas: parsed against a whitelist, differentiated symbolically, and never passed to eval."""
