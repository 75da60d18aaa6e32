"""From the flights of a lap to a better next one."""
