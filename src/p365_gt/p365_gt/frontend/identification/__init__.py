"""What a recording shows of its boards and its rig, whatever the files say about them."""
