"""Maps, compiled kernels and the mathematics of control. Arrays in, arrays out."""
