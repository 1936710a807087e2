"""The reconstruction's front end: from 360 frames to keyframes, their features and verified matches."""
