"""Every use of a name that torch, Numba or Triton keeps private, and may so remove in any release.

There is one file for each library, so that importing one of them needs no other. If a name is gone,
`dmtorch.ops.backends.availability` says so once, and the operators run their definitions.
"""
