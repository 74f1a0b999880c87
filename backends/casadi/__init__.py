"""Direct transcription: collocation and shooting, solved by IPOPT, Fatrop or Bonmin."""

from .backend import CasadiBackend

__all__ = ["CasadiBackend"]
