"""The trajectory method: sequential quadratic programming (SQP) on a Riccati recursion."""
