"""From a problem to its result: the driver, integers, diagnosis and proof."""
