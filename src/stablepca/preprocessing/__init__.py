"""From counts to log-normalised values, and telling how a matrix was made."""
