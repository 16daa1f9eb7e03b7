"""The default call in compiled code: reduce, search, prove. Importing these files loads Numba."""
