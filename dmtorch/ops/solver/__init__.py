"""The operators of DeepFlow's variational solver."""
