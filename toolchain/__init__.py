"""How the kernel is compiled, for this machine and for others. setup.py uses it."""
