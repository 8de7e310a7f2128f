"""The HiGHS instance of Pyomo's ``appsi_highs`` or ``highs`` interface.

Those interfaces take rows only as expressions, which costs several times HiGHS's own
time, and they take no basis. So the engine hands arrays to the instance that they hold.
That is a private attribute; where it cannot be reached, ``pyomo_backend`` takes over.
"""

import threading
from typing import Any

import highspy
from pyomo.environ import ConcreteModel

from pyomo_cvarcut._threads import one_at_a_time


def instance_in(interface: Any) -> highspy.Highs | None:
    """A fresh HiGHS instance held by the interface, if it can be reached."""
    if threading.current_thread() is not threading.main_thread():
        # To make one, the interface would swallow what other threads print meanwhile.
        return highspy.Highs()
    with one_at_a_time():
        interface.set_instance(ConcreteModel())
    instance = getattr(interface, "_solver_model", None)
    return instance if isinstance(instance, highspy.Highs) else None
