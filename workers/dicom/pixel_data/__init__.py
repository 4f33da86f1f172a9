"""Reading Pixel Data: fragments, frames, icons and earlier lossy coding."""
