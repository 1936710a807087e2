"""Data association: which PnP solution and which board instance each sighting shows, if any."""
