"""The operators that weigh and filter matches, and fit affine and planar motions to them."""
