"""What dmtorch adds to the paper's flow, a step in each file. `Guidance` and `VariationalSolver` call them."""
