"""Constraints beyond the marginals, each of which is some linear rows on a margin."""
