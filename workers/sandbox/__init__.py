"""Child processes in which codecs run, so that a crash or a hang stays there."""
