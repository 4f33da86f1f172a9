"""Reading a stored file for a viewer: metadata, frames, bulk data and pictures. It runs in a sandbox."""
