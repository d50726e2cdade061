"""Tables, confounds and matrices in text files."""
