"""From matches to what the solver needs. `chain.py` puts the steps in order, and each has a file of its own."""
