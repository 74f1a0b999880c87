"""The paper's methods: OP, SOP and SOPMS, and the dichotomy that brings in the constraints."""
