"""What the Triton kernels share: launching, and the device side of the packed formats."""
