"""The participant level: which products a call wants, which are current, and the jobs that make the rest."""
