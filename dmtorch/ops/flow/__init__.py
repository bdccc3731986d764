"""The operators of DeepFlow: those of its guidance, and those of its solver."""
