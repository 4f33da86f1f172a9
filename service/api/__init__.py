"""The HTTP door. Routes translate and delegate."""
