"""The stages of the paper's section 3, one module each. `dmtorch.matching` exports them."""
