"""`dice record`: a proxy that logs the calls of a running program. This needs no torch."""
