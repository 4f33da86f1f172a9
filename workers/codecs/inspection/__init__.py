"""What a codestream says of itself, and what decoding libraries do not tell: damage, loss and surplus."""
