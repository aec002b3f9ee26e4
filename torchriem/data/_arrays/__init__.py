"""What a file's variables and columns are: samples, labels, clocks or markers."""
