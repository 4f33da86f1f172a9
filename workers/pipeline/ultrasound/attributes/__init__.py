"""What video coding does to a loop's attributes. `table` decides, and the other modules hold its checks."""
