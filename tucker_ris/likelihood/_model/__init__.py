"""The model: its parameters, its likelihood and its information. It judges nothing."""
