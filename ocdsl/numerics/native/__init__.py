"""Machine code: LLVM for a model's functions, and Numba for the kernels that call them."""
