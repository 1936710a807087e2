"""Offline HTML reports: the page, its blocks and its charts."""
