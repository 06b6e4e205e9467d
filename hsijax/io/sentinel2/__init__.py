"""What makes bands a Sentinel-2 scene, with a module for each source."""
