"""From a block's keywords to its definition, and through edits of them."""
