"""The paper's comparison, and ours: suites of simulated flights, their tables and reports."""
