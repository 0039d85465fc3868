"""The engines that take a solve's steps, and the one driver that runs them."""
