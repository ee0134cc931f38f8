"""Files of named arrays (numpy's and MATLAB's), whatever the arrays mean."""
