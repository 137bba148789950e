"""Text as people save it: any encoding, any separator, numbers in any notation."""
