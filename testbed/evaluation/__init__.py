"""Running the methods on one simulation, and scoring them."""
