"""The kinds of cost. Each checks and pads itself, and lists the forms that it can take."""
