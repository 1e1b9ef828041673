"""What laws and rules are written with."""
