"""One folder for each field bus. Each implements `targets.device.Link`, and knows nothing of steps or handshakes."""
