"""Reads text files, workbooks and frames as tables of cells.

``formats`` opens a file as a ``Source``, whose header and first rows tell a reader what
the columns are. The source then loads a ``Table``, which turns columns into numbers or
labels and says where a cell is at fault.
"""
