"""A result as tables, figures and one self-contained HTML page. It computes nothing new."""
