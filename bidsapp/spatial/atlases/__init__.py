"""From the name or files of an atlas to the weights that make parcel means."""
