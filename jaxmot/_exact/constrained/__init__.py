"""The linear program with constraints or free nodes, on the tables of a junction tree."""
