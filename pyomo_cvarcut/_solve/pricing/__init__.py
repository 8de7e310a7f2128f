"""The prices of a solve: how they are found, and for how long they hold."""
