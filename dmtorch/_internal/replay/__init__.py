"""Plans a call's kernels and buffers once, and runs them again without the Python between them.

A call's steps depend only on sizes and options. So the second call of a kind is written on a `tape`, with its buffers
in an `arena`, and `calls` replays that tape for later ones. The code that is recorded is the code that always runs.
"""
