"""The hot loops as `torch.library` operators. Internal: names and signatures may change.

Each operator is a folder: `definition.py` holds its plain-torch definition, `cpu.py` its Numba kernel and `cuda.py`
its Triton kernel. The first argument of every operator picks one of the three.
"""
