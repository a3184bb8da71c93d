"""The rules that every search for a certificate shares: `newton`'s, and the audit of the other methods."""
