"""The registry of operators, and the toolkits that their definitions and kernels are written with."""
