"""What PennyLane's gradient methods need, to be right on a tailored QNode."""
