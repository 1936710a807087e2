"""`p365 plan`: how many boards a site needs, where they go, and what error to expect."""
