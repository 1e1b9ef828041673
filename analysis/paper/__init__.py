"""The studies, figures and claims of "Controlling Chaos Faster"."""
