"""What several tests share: simulated sites and walks, sample files, and the ROS harness."""
