"""Fields: real-valued functions of the coordinates, with their gradients.

Potentials and CVs are both fields. `field` defines the interface. A field can be a formula
(`symbolic`), a user's Python function (`function`) or a compiled function of the package
(`field.Routine`). The other modules describe the coordinates and the geometry of particles.
"""
