"""From events to the columns of a design."""
