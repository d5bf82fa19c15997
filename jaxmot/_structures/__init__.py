"""How a cost is stored and contracted. Methods see it only through `interface`."""
