"""The linear theory of control near an orbit."""
