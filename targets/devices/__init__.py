"""One implementation of `targets.device.Device` for each kind of controller. May import `targets.links`."""
