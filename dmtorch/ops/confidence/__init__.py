"""The operators that estimate how far a flow can be trusted."""
