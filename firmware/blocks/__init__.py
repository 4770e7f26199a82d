"""Each algorithm, written once against `KernelBuilder`. A law knows no language and no plant."""
