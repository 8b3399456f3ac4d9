"""What PennyLane's gradient methods need to be right, and to be planned as one gradient."""
