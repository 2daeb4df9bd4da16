"""Finding phase transitions in curves of CID against a control parameter."""
