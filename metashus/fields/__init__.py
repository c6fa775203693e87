"""Fields: functions of the coordinates with gradients, which potentials and CVs are made of."""
