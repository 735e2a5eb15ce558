"""The Master's tables. The operator writes them, and the archive only reads them, here."""
