"""Fields: functions of the coordinates with their gradients, which potentials and CVs are made of."""
