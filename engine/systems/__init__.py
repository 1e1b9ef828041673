"""What is controlled: whatever gives a routine that steps a state."""
