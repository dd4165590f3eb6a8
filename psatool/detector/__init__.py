"""How a crystal's channels are laid out, and how the laboratories number crystals."""
