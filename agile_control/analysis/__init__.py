"""What is done with a bag between flights: reports, comparisons, replay and identification."""
