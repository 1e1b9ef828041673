"""The laws for one trajectory of any callable, in plain NumPy. Tests hold them to the kernels' bits."""
