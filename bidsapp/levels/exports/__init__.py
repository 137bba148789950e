"""What each export takes from a cleaned run. ``outputs.exports`` holds the formats themselves."""
