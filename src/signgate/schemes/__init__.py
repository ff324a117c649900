"""Wire formats. Pure: no I/O, no clock and no framework."""
