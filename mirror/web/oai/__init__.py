"""OAI-PMH: one provider engine, and the record sources behind it."""
