"""The C text that hilrig 0.1.0 generated. Its hash is the identity of every board that that release flashed.

Never edit this folder, not even a comment in the generated text. Nothing compiles that text any more.
"""
