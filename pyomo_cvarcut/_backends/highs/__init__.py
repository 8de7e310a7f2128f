"""Linear and integer programs, in HiGHS."""
