"""The Pyomo side of a solve: options in, values and a result out."""
