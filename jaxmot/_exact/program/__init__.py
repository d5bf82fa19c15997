"""The linear program, solved by column generation."""
