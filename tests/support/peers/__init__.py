"""Other people's servers, clients and decoders, on loopback."""
