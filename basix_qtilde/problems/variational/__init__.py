"""Users' own forms, with their lumped fields eliminated node by node."""
