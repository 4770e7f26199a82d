"""The device under test: starting it and talking to it. Imports `firmware`; knows no plant and no rig file.

- `launch` turns a target's name into a running `device.Device`. Start reading there.
- `devices` has one class for each kind of controller: ours, a third party's, a polling master, the float model.
- `links` carries named values over a field bus.
- `runners` builds our firmware and starts it on this computer.
- `system` holds what depends on the operating system: processes, terminals, the cache, the compiler, flashing.
"""
