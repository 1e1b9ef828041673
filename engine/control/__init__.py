"""Running a method: its traced steps become an iteration, and that becomes machine code for a block of lanes."""
