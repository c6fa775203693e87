"""The version of the package. The build reads it here, and stored runs and reports record it."""

VERSION = "0.3.0"
