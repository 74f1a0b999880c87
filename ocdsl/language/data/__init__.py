"""Functions given by data, and the files that hold them."""
