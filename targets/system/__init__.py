"""What depends on the operating system: child processes, terminals, the cache, the C compiler and flashing."""
