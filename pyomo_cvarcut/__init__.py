"""Fast, checked CVaR constraints for Pyomo models."""

from pyomo_cvarcut._errors import InputError

__all__ = ["InputError"]
