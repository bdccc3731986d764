"""The operators of DeepMatching, from the descriptor to the matches."""
