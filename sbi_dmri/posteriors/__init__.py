"""Which network serves a scan: the user's, a shipped one, or one that is trained and cached."""
