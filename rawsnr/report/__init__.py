"""A result as sentences, tables, figures and one self-contained HTML page."""
