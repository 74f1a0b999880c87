"""A problem on one mesh as a sparse NLP."""
