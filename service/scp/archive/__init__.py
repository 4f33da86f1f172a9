"""What peers may ask of us: C-FIND, C-MOVE, C-GET and Storage Commitment."""
