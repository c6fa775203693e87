"""The command line and its configuration files. They know no numerics."""
