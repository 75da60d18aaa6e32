"""What rviz shows of a live flight or of a bag."""
