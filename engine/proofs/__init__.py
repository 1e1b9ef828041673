"""Proofs that a list of periodic orbits is complete, by interval arithmetic. docs/proofs.md says what they rest on."""
