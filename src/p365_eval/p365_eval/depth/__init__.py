"""How far away a scene is: a sample of depths from files, bags or stereo images."""
