"""The solution methods. The core reaches them only through the entry-point group ``ocdsl.backends``."""
